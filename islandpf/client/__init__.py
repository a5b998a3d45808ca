"""The Python interface: filters, their results, and the clusters that they can run on."""
