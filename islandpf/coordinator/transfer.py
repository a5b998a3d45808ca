"""Islands on their way between the workers and a checkpoint. Only a few pieces are in this process at a time."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.coordinator.deployment import Deployment, OpenRound, Resumable
from islandpf.coordinator.workers import RegisteredWorker
from islandpf.errors import ClusterError
from islandpf.protocol import messages as m
from islandpf.protocol.checkpoint_file import Checkpoint, Piece
from islandpf.protocol.job import Job

_Part = TypeVar("_Part")

_FOR_A_WORKER, _IN_ALL = 4, 48
"""Pieces under way."""


def load(deployment: Deployment, job: Job, checkpoint: Checkpoint | None, redial: bool) -> Resumable[None]:
    """Have the workers hold the islands."""
    shares, sizes = deployment.shares, checkpoint.contents.sizes if checkpoint else ()
    named = tuple(m.Share(share.start, share.stop, worker.hello.address) for worker, share in shares.items())
    loads = {
        worker: m.Load(epoch=0, job=job, shares=named, own=own, redial=redial, sizes=sizes[share.start : share.stop])
        for own, (worker, share) in enumerate(shares.items())
    }
    yield from deployment.gather(deployment.upkeep(loads))
    if checkpoint is not None:
        spans, under_way = _spans(deployment, checkpoint.contents.rows, sizes), deque[OpenRound]()

        def touching(span: range) -> Iterator[Piece]:
            return (one for one in checkpoint.contents.pieces if span.start - one.count < one.start < span.stop)

        for worker, piece in _in_turns({worker: touching(span) for worker, span in spans.items()}):
            span = spans[worker]
            numbers = checkpoint.numbers(piece)[max(span.start - piece.start, 0) : span.stop - piece.start]
            put = m.Put(epoch=0, start=max(piece.start - span.start, 0), numbers=numbers)
            under_way.append(deployment.upkeep({worker: put}))
            if len(under_way) >= _window(deployment):
                yield from deployment.gather(under_way.popleft())
        while under_way:
            yield from deployment.gather(under_way.popleft())
    deployment.loading = False


def measure(deployment: Deployment) -> Resumable[list[int]]:
    """The size of each island."""
    answers = yield from deployment.gather(deployment.upkeep(dict.fromkeys(deployment.shares, m.Measure(epoch=0))))
    return [size for done, _ in answers for size in done.sizes]


def fetch(
    deployment: Deployment, rows: int, sizes: Sequence[int], take: Callable[[int, Floats], None]
) -> Resumable[None]:
    """Hand each piece of the islands' numbers to `take`, after its place among them all."""
    spans, under_way = _spans(deployment, rows, sizes), deque[tuple[OpenRound, range]]()

    def take_oldest() -> Resumable[None]:
        round, piece = under_way.popleft()
        ((done, _),) = yield from deployment.gather(round)
        if done.numbers is None or done.numbers.shape != (len(piece),):
            raise ClusterError("a worker sent a malformed piece of its islands; match the releases")
        take(piece.start, done.numbers)

    for worker, start in _in_turns({worker: range(0, len(span), m.PIECE) for worker, span in spans.items()}):
        piece = spans[worker][start : start + m.PIECE]
        under_way.append((deployment.upkeep({worker: m.Get(epoch=0, start=start, count=len(piece))}), piece))
        if len(under_way) >= _window(deployment):
            yield from take_oldest()
    while under_way:
        yield from take_oldest()


def clouds(deployment: Deployment, rows: int) -> Resumable[list[Floats]]:
    """All the islands at once."""
    sizes = yield from measure(deployment)
    numbers = np.empty(rows * sum(sizes))
    yield from fetch(deployment, rows, sizes, lambda start, piece: np.copyto(numbers[start:][: len(piece)], piece))
    return [one.reshape(rows, -1) for one in np.split(numbers, rows * np.cumsum(sizes[:-1], dtype=int))]


def _window(deployment: Deployment) -> int:
    return min(_FOR_A_WORKER * len(deployment.shares), _IN_ALL)


def _spans(deployment: Deployment, rows: int, sizes: Sequence[int]) -> dict[RegisteredWorker, range]:
    """Where each worker's numbers lie among them all."""
    before = list(itertools.accumulate(sizes, initial=0))
    return {worker: range(rows * before[s.start], rows * before[s.stop]) for worker, s in deployment.shares.items()}


def _in_turns(parts: Mapping[RegisteredWorker, Iterable[_Part]]) -> Iterator[tuple[RegisteredWorker, _Part]]:
    """So that all the links are busy."""
    for turn in itertools.zip_longest(*parts.values()):
        yield from ((worker, part) for worker, part in zip(parts, turn, strict=True) if part is not None)
