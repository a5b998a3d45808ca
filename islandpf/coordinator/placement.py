"""How many of a stream's islands each worker gets. No result depends on it."""

import heapq
import statistics
from collections.abc import Mapping, Sequence

from islandpf.coordinator.roster import Member

Placement = dict[Member, int]

_WORTH_MOVING = 0.85


def place(members: Sequence[Member], islands: int, island_bytes: int, epoch: int | None = None) -> Placement | None:
    """Give each island to the worker that would finish it first. None if they do not fit in memory.

    What the workers hold for `epoch` is what is being placed anew, and does not count.
    """
    used = [member.used(besides=epoch) for member in members]
    queue = [((used[i] + island_bytes) / member.speed, i) for i, member in enumerate(members)]
    heapq.heapify(queue)
    counts = [0] * len(members)
    while queue and islands:
        _, i = heapq.heappop(queue)
        if used[i] + island_bytes <= members[i].hello.memory:
            islands, counts[i], used[i] = islands - 1, counts[i] + 1, used[i] + island_bytes
            heapq.heappush(queue, ((used[i] + island_bytes) / members[i].speed, i))
    return None if islands else {member: count for member, count in zip(members, counts, strict=True) if count}


def is_better(new: Placement, old: Placement, island_bytes: int, epoch: int) -> bool:
    """Whether a placement is worth the move: it is clearly quicker, or puts more workers to use."""

    def duration(placement: Placement) -> float:
        return max((m.used(besides=epoch) + count * island_bytes) / m.speed for m, count in placement.items())

    return duration(new) <= duration(old) * (1.0 if len(new) > len(old) else _WORTH_MOVING)


def learn_speeds(measured: Mapping[Member, Sequence[float]]) -> None:
    """Share out the workers' total speed by their particles a second, on one stream and so on equal work."""
    rates = {member: statistics.median(speeds) for member, speeds in measured.items() if len(speeds) >= 5}
    total = sum(member.speed for member in rates)
    for member, rate in rates.items():
        member.speed = total * rate / sum(rates.values())
