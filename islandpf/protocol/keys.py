"""The cluster key: one CURVE key pair, which every process uses both to serve and to connect."""

import hmac
import os
import tempfile
from pathlib import Path
from typing import IO

import msgspec
import zmq

from islandpf import durable
from islandpf.errors import InputError

FORMAT = 1


class Key(msgspec.Struct, frozen=True, tag_field="format", tag="islandpf-key"):
    """Its file is this, as JSON. The secret is in Z85."""

    version: int
    secret: str

    def __repr__(self) -> str:
        return "Key(...)"

    @classmethod
    def generate(cls) -> "Key":
        return cls(FORMAT, zmq.curve_keypair()[1].decode())

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Key":
        mend = "make one with `islandpf keygen FILE` and copy it to every machine"
        try:
            with open(path, "rb") as file:
                key = msgspec.json.decode(file.read(4096).removeprefix(b"\xef\xbb\xbf"), type=cls)
            if key.version > FORMAT:
                raise InputError(f"the key {path} is from a later release; upgrade islandpf")
            if len(key.secret) != 40 or not key.public:
                raise ValueError
        except OSError as fault:
            raise InputError(f"cannot read the key {path} ({fault.strerror}); {mend}") from None
        except InputError:
            raise
        except (msgspec.DecodeError, ValueError, zmq.ZMQError):
            raise InputError(f"{path} is not an islandpf key; {mend}") from None
        return key

    def write(self, path: Path) -> None:
        """Make a file that only its owner can read, never in place of another. Given hard links, it appears whole."""
        try:
            with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
                self._write_to(draft)
                try:
                    os.link(draft.name, path)
                except OSError:
                    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                        self._write_to(file)
            durable.sync_folder(path.parent)
        except FileExistsError:
            raise InputError(f"{path} exists already; remove it first if you mean to replace the key") from None
        except OSError as fault:
            raise InputError(f"cannot write {path} ({fault.strerror}); choose another place") from None

    def _write_to(self, file: IO[bytes]) -> None:
        file.write(msgspec.json.encode(self) + b"\n")
        file.flush()
        durable.sync(file.fileno())

    @property
    def public(self) -> bytes:
        return bytes(zmq.curve_public(self.secret.encode()))

    def callback(self, domain: str, client: bytes) -> bool:
        """Whether to admit a client with this public key, as `zmq.auth` asks."""
        return hmac.compare_digest(client, self.public)
