"""The mathematics of parameters and of evidence. It is handed a function that filters, and knows no sockets or files."""
