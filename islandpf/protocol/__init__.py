"""What crosses the network, and how. `docs/protocol.md` describes it for other languages."""
