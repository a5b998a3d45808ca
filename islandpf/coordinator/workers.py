"""The workers that are alive."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from islandpf import machine
from islandpf.errors import ClusterError
from islandpf.protocol.framing import encode, size_of
from islandpf.protocol.messages import Failure, Hello, Message, Ping, Welcome, other_release
from islandpf.protocol.network import TICK, Socket, send
from islandpf.version import __version__

log = logging.getLogger("islandpf")

MAX_WORKERS = 4096

_OTHER_FILES = 200
"""Left for clients and for the state, beside two connections for each worker."""
_PINGS_AT_ONCE = 200

DEATHS = 3
"""Of workers on one piece of work, after which that work is taken to be what kills them."""
KILLS_WORKERS = Failure("cluster", f"{DEATHS} workers died on it; look for a model that crashes, or a lack of memory")


@dataclass(eq=False)
class RegisteredWorker:
    """One stay of one worker. If it is given up and comes back, it is a new one."""

    identity: bytes
    hello: Hello
    speed: float
    """In threads of an average machine."""
    threads: int
    memory: int
    """Its share of each."""
    heard: float = field(default_factory=time.monotonic)
    reachable: bool = True
    held: dict[int, int] = field(default_factory=dict)
    """The bytes of particles that it holds, by epoch."""
    tables: set[str] = field(default_factory=set)
    """The digests of those that it has been sent."""
    rate: float = 0.0
    particles_received: int = 0
    bytes_sent: int = 0
    """As `WorkerStatus` has them."""

    def used(self, besides: int | None = None) -> int:
        return sum(size for epoch, size in self.held.items() if epoch != besides)


class WorkerRegistry:
    """`changed` is called after each arrival and each loss."""

    def __init__(self, router: Socket, timeout: float, changed: Callable[[], None]) -> None:
        self.timeout, self._router, self._changed = timeout, router, changed
        self._files, self._pinged = machine.open_files(), 0
        self._by_identity: dict[bytes, RegisteredWorker] = {}
        self._by_token: dict[int, RegisteredWorker] = {}
        self._core_pools, self._memory_pools = (defaultdict[str, set[RegisteredWorker]](set) for _ in range(2))

    def __iter__(self) -> Iterator[RegisteredWorker]:
        return iter(self._by_identity.values())

    def __len__(self) -> int:
        return len(self._by_identity)

    def __contains__(self, worker: RegisteredWorker) -> bool:
        return self._by_identity.get(worker.identity) is worker

    def find(self, identity: bytes) -> RegisteredWorker | None:
        return self._by_identity.get(identity)

    def send(self, worker: RegisteredWorker, message: Message) -> int:
        """Send a message and return its size. If it cannot be sent, the next `review` gives the worker up."""
        frames = encode(message)
        worker.reachable = worker.reachable and send(self._router, [worker.identity, *frames])
        return size_of(frames)

    def register(self, identity: bytes, hello: Hello) -> None:
        if identity in self._by_identity:
            self.beat(hello.token)
            return
        if hello.release != __version__:
            raise self._refusal(hello, other_release(hello.release, __version__))
        if before := self._by_token.get(hello.token):
            self.remove(before, "its connection broke")  # Messages may have been lost with it.
        if len(self) >= MAX_WORKERS:
            raise self._refusal(hello, ClusterError(f"a coordinator takes {MAX_WORKERS:,} workers; start another"))
        if 2 * (len(self) + 1) > self._files - min(_OTHER_FILES, self._files // 2):
            trouble = f"the coordinator may open {self._files:,} files, which is enough for {len(self):,} workers"
            raise self._refusal(hello, ClusterError(f"{trouble}; raise its hard limit with `ulimit -Hn`"))
        worker = RegisteredWorker(identity, hello, float(hello.threads), hello.threads, hello.memory)
        if self.send(worker, Welcome(timeout=self.timeout, release=__version__)) and worker.reachable:
            self._by_identity[identity] = self._by_token[hello.token] = worker
            self._enter_pools(worker)
            log.info("worker %s joined with %d thread(s)", hello.name, worker.threads)
            self._changed()

    def _refusal(self, hello: Hello, error: ClusterError) -> ClusterError:
        """A worker that is refused prints the error, and ends."""
        log.warning("worker %s is refused: %s", hello.name, error)
        return error

    def _enter_pools(self, worker: RegisteredWorker) -> None:
        self._core_pools[worker.hello.core_pool].add(worker)
        self._memory_pools[worker.hello.memory_pool].add(worker)
        self._share_out(worker.hello)

    def _leave_pools(self, worker: RegisteredWorker) -> None:
        self._core_pools[worker.hello.core_pool].remove(worker)
        self._memory_pools[worker.hello.memory_pool].remove(worker)
        self._share_out(worker.hello)

    def _share_out(self, hello: Hello) -> None:
        """Evenly, what a worker has in common with others. Whoever started first saw the most memory free."""
        if hello.core_pool:
            for worker in (sharers := self._core_pools[hello.core_pool]):
                worker.speed = worker.hello.threads / len(sharers)
                worker.threads = max(int(worker.speed), 1)
        if hello.memory_pool and (sharers := self._memory_pools[hello.memory_pool]):
            share = max(worker.hello.memory for worker in sharers) // len(sharers)
            for worker in sharers:
                worker.memory = share

    def beat(self, token: int) -> None:
        if worker := self._by_token.get(token):
            worker.heard = time.monotonic()

    def remove(self, worker: RegisteredWorker, reason: str) -> None:
        del self._by_identity[worker.identity], self._by_token[worker.hello.token]
        self._leave_pools(worker)
        log.info("worker %s is gone: %s", worker.hello.name, reason)
        self._changed()

    def review(self, deaf_for: float) -> None:
        """Give up the workers that are silent, not counting the time for which we were too busy to listen."""
        workers, self._pinged = list(self), self._pinged + 1
        turns = max(min(len(workers) // _PINGS_AT_ONCE, int(self.timeout / TICK / 2)), 1)
        for worker in workers[self._pinged % turns :: turns]:
            self.send(worker, Ping(threads=worker.threads))
        for worker in workers:
            worker.heard += deaf_for
            if not worker.reachable:
                self.remove(worker, "its connection closed")
            elif time.monotonic() - worker.heard > self.timeout:
                self.remove(worker, f"silent for {self.timeout:g} s")
