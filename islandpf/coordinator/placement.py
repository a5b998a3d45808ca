"""How many of a stream's islands each worker gets. No result depends on it."""

import heapq
import statistics
from collections.abc import Mapping, Sequence

from islandpf.coordinator.workers import RegisteredWorker

Placement = dict[RegisteredWorker, int]

_WORTH_MOVING = 0.85


def place(
    workers: Sequence[RegisteredWorker], islands: int, island_bytes: int, epoch: int | None = None
) -> Placement | None:
    """Give each island to the worker that would finish it first. None if they do not fit in memory.

    What the workers hold for `epoch` is what is being placed anew, and does not count.
    """
    used = [worker.used(besides=epoch) for worker in workers]
    queue = [((used[i] + island_bytes) / worker.speed, i) for i, worker in enumerate(workers)]
    heapq.heapify(queue)
    counts = [0] * len(workers)
    while queue and islands:
        _, i = heapq.heappop(queue)
        if used[i] + island_bytes <= workers[i].memory:
            islands, counts[i], used[i] = islands - 1, counts[i] + 1, used[i] + island_bytes
            heapq.heappush(queue, ((used[i] + island_bytes) / workers[i].speed, i))
    return None if islands else {worker: count for worker, count in zip(workers, counts, strict=True) if count}


def is_better(new: Placement, old: Placement, island_bytes: int, epoch: int) -> bool:
    """Whether a placement is worth the move: it is clearly quicker, or puts more workers to use."""

    def duration(placement: Placement) -> float:
        return max((m.used(besides=epoch) + count * island_bytes) / m.speed for m, count in placement.items())

    return duration(new) <= duration(old) * (1.0 if len(new) > len(old) else _WORTH_MOVING)


def learn_speeds(measured: Mapping[RegisteredWorker, Sequence[float]]) -> None:
    """Share out the workers' total speed by their particles a second, on one stream and so on equal work."""
    rates = {worker: statistics.median(speeds) for worker, speeds in measured.items() if len(speeds) >= 5}
    total = sum(worker.speed for worker in rates)
    for worker, rate in rates.items():
        worker.speed = total * rate / sum(rates.values())
