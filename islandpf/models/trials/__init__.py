"""Whether a model computes what it says. The judge is its own method, called on one particle's plain NumPy numbers.

`calls` makes a call in each of the ways that are compared, and `draws` gives them all the same random numbers.
`verdict` compares them and, where they differ, has `blame` find the line. `quick` chooses what to try.
"""
