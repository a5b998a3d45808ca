"""The file of a saved filter.

It is `IPFSAVE` and a version byte; the length and the SHA-256 of the frames of a `Standing`; those frames, each after
its length; and, once the filter has had a row, a checkpoint. Lengths take 8 bytes, little-endian. Nothing in it is run.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

import msgspec

from islandpf import durable, output_files
from islandpf.arrays import Floats
from islandpf.errors import Error, InputError
from islandpf.models import loading
from islandpf.models.blueprint import Blueprint, TracedDynamics
from islandpf.models.model import Model
from islandpf.protocol.checkpoint_file import Checkpoint, Damaged, frames_in, joined
from islandpf.protocol.framing import Decoder, Malformed, encode
from islandpf.protocol.job import Job
from islandpf.protocol.messages import Origin
from islandpf.tables.times import unit_in_seconds
from islandpf.version import __version__

FORMAT = 1
_MAGIC, _HEADER = b"IPFSAVE", 48

File = str | os.PathLike[str]
LastRow = tuple[Floats, list[float], str]
"""The latest step's data, its row as it was read, and its label."""


class Standing(msgspec.Struct, frozen=True):
    """All that a filter has besides its checkpoint."""

    job: Job
    tables: dict[str, Floats]
    traced_by: str
    """The release that made the model's graph."""
    origin: Origin
    time_unit: str
    dated: bool | None
    """Whether the start time was a date."""
    warnings: list[str]
    """The client's own."""
    last: LastRow | None


_decode: Decoder[Standing] = Decoder(Standing)


class GraphModel(Model):
    """Stands in for a model of which only the graph is at hand."""

    def __init__(self, dynamics: TracedDynamics) -> None:
        self.dynamics = dynamics


class SavedFilter:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.path, size = path, os.fstat(file.fileno()).st_size
        header = file.read(_HEADER)
        if header[:7] != _MAGIC:
            raise InputError(f"{path} is not a saved filter; give a file that `save` or --checkpoint wrote")
        if header[7:8] > bytes([FORMAT]):
            raise InputError(f"{path} is damaged, or from a later release; upgrade islandpf")
        length = int.from_bytes(header[8:16], "little")
        frames = file.read(min(length, size))
        if header[7:8] != bytes([FORMAT]) or len(frames) != length or hashlib.sha256(frames).digest() != header[16:]:
            raise Damaged("it is torn")
        standing = _decode(frames_in(frames))
        self.standing = msgspec.structs.replace(standing, job=standing.job.checked())
        standing.origin.check(self.standing.job)
        self.checkpoint = None
        if steps := standing.origin.clock.count:
            self.checkpoint = Checkpoint(file, self.standing.job, _HEADER + length)
            self.checkpoint.check(steps)

    def model(self) -> Model:
        """One on the NumPy path comes from a class that this process has already."""
        model = self.standing.job.model
        if isinstance(model, Blueprint):
            return GraphModel(TracedDynamics(model, self.standing.tables))
        found = model.among(loading.defined(), "this process", "import the class as it was when the filter was saved")
        if model.signature.expectations and type(found).expectations is Model.expectations:
            raise InputError(
                f"{self.path} does not hold the functions of its expectations; open it as "
                "Filter(model, start_from=path, expectations=...)"
            )
        return found

    def check_agrees(self, job: Job, left_open: Collection[str], time_unit: str) -> str:
        """That this is the filter which was asked for. Return what the user should know."""
        own = self.standing
        differences = own.job.differences(job, left_open, retraced=own.traced_by != __version__)
        if unit_in_seconds(time_unit) != unit_in_seconds(own.time_unit):
            differences.append(f"time_unit is {own.time_unit}, not {time_unit}")
        if differences:
            listed = "; ".join(differences)
            raise InputError(f"{self.path} holds a filter with other settings ({listed}); use those, or another file")
        notice = f"{self.path} goes on with its model as islandpf {own.traced_by} traced it, whatever has changed since"
        return notice * (not own.job.has_model_of(job))


@contextlib.contextmanager
def opened(saved: File | SavedFilter | None) -> Iterator[SavedFilter | None]:
    """Damage that the block comes upon gets its message too."""
    if saved is None or isinstance(saved, SavedFilter):
        yield saved
        return
    path = path_of(saved)
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
        except OSError as fault:
            raise InputError(f"cannot read the saved filter {path} ({fault.strerror}); check the path") from None
        try:
            yield SavedFilter(file, path)
        except (Damaged, Malformed) as fault:
            raise InputError(f"the saved filter {path} cannot be used ({fault}); go on from an earlier copy") from None


def write(path: File, standing: Standing, write_checkpoint: Callable[[IO[bytes]], None]) -> None:
    """The file is as it was until the new one is whole."""
    check_writable(path)
    standing.origin.check(standing.job)
    frames = joined(encode(standing))
    try:
        with durable.replacing(Path(path)) as file:
            file.writelines([_MAGIC, bytes([FORMAT]), len(frames).to_bytes(8, "little")])
            file.writelines([hashlib.sha256(frames).digest(), frames])
            if standing.origin.clock.count:
                write_checkpoint(file)
    except OSError as fault:
        raise Error(f"cannot write {path} ({fault.strerror}); free some space, or choose another place") from None


def check_writable(path: File) -> None:
    """A device cannot be replaced, and a file only if its folder can be written to."""
    output_files.check_writable(path := path_of(path))
    if str(path) == "-" or (path.exists() and not path.is_file()) or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"cannot save a filter as {path}; choose an ordinary file, in a folder that you may write to")


def path_of(path: File) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a saved filter is a file, so give its path, not {path!r:.60}")
    return Path(path)
