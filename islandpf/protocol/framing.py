"""Messages as frames, and back. Decoding checks every type, and can make nothing but these messages.

The first frame is `IPF`, a version byte and msgpack. An array is `[shape, bytes]`, of little-endian doubles
in row order. A large array has nil for its bytes, and follows in frames of its own.
"""

import functools
import math
import operator
import threading
import typing
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from islandpf.errors import ClusterError, InputError

VERSION = 1
MAX_FRAME = 32 << 20

_PREFIX = b"IPF" + bytes([VERSION])
_DOUBLES = np.dtype("<f8")
_INLINE = 8192
_Kind = TypeVar("_Kind")

Frame = bytes | bytearray | memoryview


class Malformed(ClusterError):
    """These frames are not a message that may arrive here."""


class OtherVersion(Malformed):
    """The sender speaks another version of the protocol."""


class _Attached(threading.local):
    """The frames beyond the first of the message that this thread is busy with."""

    outgoing: list[Frame]
    incoming: Iterator[Frame]


_attached = _Attached()


def _pack_array(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        raise NotImplementedError(f"a {type(array).__name__} cannot be sent")
    if array.nbytes <= _INLINE:
        return array.shape, array.astype(_DOUBLES, copy=False).tobytes()
    data = np.ascontiguousarray(array, _DOUBLES).reshape(-1).view(np.uint8).data
    _attached.outgoing.extend(data[start : start + MAX_FRAME] for start in range(0, len(data), MAX_FRAME))
    return array.shape, None


def _unpack_array(kind: Any, packed: Any) -> Any:
    shape, data = packed
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise ValueError("an array's shape is one or two lengths")
    if data is None:
        count = math.ceil(8 * math.prod(map(operator.index, shape)) / MAX_FRAME)
        data = bytearray().join(frame for _, frame in zip(range(count), _attached.incoming, strict=False))
    # A copy, since numba would compile anew for an array that is read-only.
    return np.frombuffer(bytearray(data) if type(data) is bytes else data, _DOUBLES).reshape(shape)


_encoder = msgspec.msgpack.Encoder(enc_hook=_pack_array)


def encode(message: Any) -> list[Frame]:
    """The frames may be views of the message's arrays, so send them before those change."""
    frames = _attached.outgoing = [b""]
    try:
        frames[0] = _PREFIX + _encoder.encode(message)
    except (NotImplementedError, OverflowError, TypeError) as fault:
        raise InputError(f"{fault}; for a cluster or a file, keep parameters to numbers, text and arrays") from None
    finally:
        _attached.outgoing = []
    if len(frames[0]) > MAX_FRAME:
        raise InputError(f"a message may hold {MAX_FRAME >> 20} MiB besides its arrays; make the model smaller")
    return frames


class Decoder(Generic[_Kind]):
    """Reads messages of one type, or of a union of types."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    @functools.cached_property
    def _decoder(self) -> Any:
        return msgspec.msgpack.Decoder(self._kind, dec_hook=_unpack_array)

    def __call__(self, frames: Sequence[Frame]) -> _Kind:
        head = memoryview(frames[0] if frames else b"")
        if head[:4] != _PREFIX:
            if len(head) > 3 and head[:3] == _PREFIX[:3]:
                raise OtherVersion(
                    f"protocol version {head[3]} met version {VERSION}; install the same release of islandpf "
                    "on every machine"
                )
            raise Malformed("the other side does not speak islandpf's protocol; check the address")
        _attached.incoming = iter(frames[1:])
        try:
            return typing.cast(_Kind, self._decoder.decode(head[4:]))
        except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as fault:
            raise Malformed(f"malformed message: {fault!s:.300}") from None
        finally:
            _attached.incoming = iter(())


def size_of(frames: Sequence[Frame]) -> int:
    return sum(map(len, frames))
