"""Large constants, such as maps. A graph names one by its digest, and a process holds a single copy of it."""

import hashlib
import threading
import weakref
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from islandpf.arrays import Floats

LARGEST_INLINE = 256
"""A table of up to this many numbers is an ordinary constant of its graph."""
MAX_ENTRIES = 1 << 26
"""Of all the tables of a model."""

Tables: TypeAlias = Mapping[str, Floats]
"""Flat arrays by their digests."""

_held: weakref.WeakValueDictionary[str, Floats] = weakref.WeakValueDictionary()
_holding = threading.Lock()


def digest_of(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").data).hexdigest()


def hold(values: Floats, own: bool = False) -> tuple[str, Floats]:
    """The digest of a flat array, and this process's copy of it. If the array is our `own`, it may become that copy.

    A model is traced anew for each value of its parameters, and comparing is much quicker than hashing.
    """
    with _holding:
        for digest, held in list(_held.items()):
            if held is values or (len(held) == len(values) and _same(held[::97], values[::97]) and _same(held, values)):
                return digest, held
        held = values if own else values.copy()
        _held[digest := digest_of(held)] = held
        return digest, held


def _same(a: Floats, b: Floats) -> bool:
    return bool((a.view(np.int64) == b.view(np.int64)).all())
