"""The release. A worker must be of its coordinator's, and what is stored records it."""

__version__ = "0.2.0"
