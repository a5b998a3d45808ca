"""The methods, one family to a file. To add one, write its file and give it a line in `filters.registry`."""
