"""Results that release 0.1.0 pickled look for `Node` here."""

from islandpf.compiler.nodes import Node as Node
