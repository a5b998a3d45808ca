"""What one `web` takes. `docs/limits.md` states them."""

BODY = 16 << 20
SETTINGS = 1 << 20
"""Bytes of rows, and of a stream's settings."""
ROWS, NUMBERS = 250_000, 1 << 22
"""In one body; the numbers are those of its rows and their results."""
WRITES = 32
"""Bodies that are being read or filtered at once."""
CONNECTIONS = 512
RATE = 1000
"""Requests a second from one address, which may all come at once."""
SILENCE = 30.0
"""Seconds for a request's head or body to arrive, or for a piece of an answer to be read."""
PATIENCE = 20.0
"""Seconds for which rows wait for a lost coordinator, or for workers."""
