"""The mathematics of parameters and evidence. It is handed a function that filters, and knows no sockets or files."""
