"""HTTP in, calls out: an ordinary client of a coordinator, with a page to watch it from."""
