"""A worker hosts islands, and trades particles with the other workers."""
