"""Models: written once in NumPy expressions, traced into a graph, and compiled or evaluated from it."""
