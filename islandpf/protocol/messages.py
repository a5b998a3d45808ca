"""Every message. Each is a msgpack map whose `type` is the name of its class."""

import math
from typing import Annotated, Literal, TypeAlias

import msgspec

from islandpf.arrays import Floats
from islandpf.compiler.tables import MAX_ENTRIES
from islandpf.errors import ClusterError, Conflict, Error, InputError, ModelError, ZeroLikelihood
from islandpf.filters.clock import Clock
from islandpf.filters.errands import NO_PATHS, Kind
from islandpf.filters.orders import NOTHING, Order, Report
from islandpf.filters.smoother import Paths
from islandpf.filters.whole_series import Search
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Traffic

WINDOW = 1024
"""The most rows in one message, and the most that a stream accepts ahead of its results."""
PIECE = 1 << 17
"""The most numbers of a checkpoint or a table in one message to a worker, which hears nothing else meanwhile."""
EXCERPT = 4 << 20
"""The most bytes of a checkpoint in one message between a client and the coordinator."""
LONGEST_TEXT = 200
"""The most characters of a name or a label."""

FIRST_RELEASE = "0.1.0"
"""Its messages do not say which release they are from."""

Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Sizes = tuple[Annotated[int, msgspec.Meta(ge=0, lt=2**31)], ...]
Text = Annotated[str, msgspec.Meta(max_length=LONGEST_TEXT)]
Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


class Failure(msgspec.Struct, frozen=True):
    """An error on its way to another process."""

    kind: Literal["input", "model", "cluster"]
    message: str
    zero_likelihood: bool = False
    conflict: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, MemoryError):
            return cls("cluster", "out of memory; use fewer particles or more workers")
        if not isinstance(error, Error):
            return cls("cluster", f"unexpected {type(error).__name__}: {error}")
        if isinstance(error, InputError):
            return cls("input", str(error), conflict=isinstance(error, Conflict))
        if isinstance(error, ModelError):
            return cls("model", str(error), zero_likelihood=isinstance(error, ZeroLikelihood))
        return cls("cluster", str(error))

    def error(self) -> Error:
        if self.zero_likelihood:
            return ZeroLikelihood(self.message)
        if self.conflict:
            return Conflict(self.message)
        return {"input": InputError, "model": ModelError, "cluster": ClusterError}[self.kind](self.message)


def other_release(worker: str, coordinator: str) -> ClusterError:
    return ClusterError(
        f"the worker is of islandpf {worker} and the coordinator of {coordinator}, so they would compute different "
        "things; install the same release on both"
    )


class Message(msgspec.Struct, frozen=True, tag=True, kw_only=True):
    """Unknown fields are ignored, so a field with a default can be added without a new version."""


# Between a client and the coordinator. A request may be repeated without harm.


class Call(Message, frozen=True, kw_only=True):
    request: Count = 0
    """Chosen by the client, and echoed in the answer."""


class Submission(Call, frozen=True, kw_only=True):
    job: Job
    tables: dict[Text, Floats] = {}
    """Those that the job names, by their digests. Send them only in answer to `Lacking`."""


class Lacking(Call, frozen=True):
    """Ask again, with the tables."""


class Origin(msgspec.Struct, frozen=True):
    """Where a saved filter stands. A stream that begins there needs its islands by `Upload`, unless it has no rows."""

    clock: Clock
    totals: Totals

    def check(self, job: Job) -> None:
        clock = self.clock
        if not (
            0 <= clock.count == self.totals.run.steps < 2**53
            and math.isfinite(clock.time)
            and len(clock.previous) in (0, len(job.signature.lagged))
        ):
            raise InputError("the saved filter's clock does not fit it; go on from an earlier copy")


class Conventions(msgspec.Struct, frozen=True, omit_defaults=True):
    """How a stream's rows are read, so that each of its writers reads them alike. What is empty is not settled."""

    time_unit: Text = ""
    dated: bool | None = None
    """Whether its start time is a date."""
    columns: tuple[Text, ...] = ()
    """The observed ones. A later writer may settle these."""


class Open(Submission, frozen=True):
    """Create a stream or go on with one, and become the only client that may write to it."""

    stream: Text
    writer: Count
    any_seed: bool = False
    left_open: tuple[Text, ...] = ()
    """Settings that the user left out. A stream that exists keeps its own. With `model` among them, it must exist."""
    min_workers: Count = 1
    temporary: bool = False
    anchor: Text = ""
    """The routing id of a socket that is connected as long as the client lives, if this one may not be."""
    release: Text = FIRST_RELEASE
    """That which traced the model."""
    keep: Count = 0
    """How many of its latest rows the stream is to store from now on. 0 leaves that as it is."""
    origin: Origin | None = None
    conventions: Conventions = Conventions()


class Opened(Call, frozen=True):
    job: Job
    columns: tuple[str, ...]
    clock: Clock
    notice: str = ""
    workers: Count = 0
    totals: Totals | None = None
    traced_by: Text = FIRST_RELEASE
    release: Text = FIRST_RELEASE
    """The coordinator's."""
    last: tuple[Floats, str] | None = None
    """The data and the label of the stream's latest step."""


class Upload(Call, frozen=True):
    """Some of the `size` bytes of the checkpoint at a stream's origin. The answer says where to go on."""

    stream: Text
    writer: Count
    size: Count
    start: Count
    data: Annotated[bytes, msgspec.Meta(max_length=EXCERPT)]


class Uploaded(Call, frozen=True):
    size: Count


class Download(Call, frozen=True):
    """Ask for the latest checkpoint's bytes from `start` on."""

    stream: Text
    start: Count


class Downloaded(Call, frozen=True):
    data: bytes
    """Empty at the end."""


class Errand(msgspec.Struct, frozen=True):
    """Something to do once every accepted row is filtered. It is done once for each `number`."""

    number: Count
    kind: Kind
    rows: Floats = NOTHING
    """For a forecast, the rows to come; or those to smooth."""
    paths: Paths = NO_PATHS


class Sync(Call, frozen=True):
    """Offer the observations from number `first` on, and wait a little for the results from `wanted` on."""

    stream: Text
    writer: Count
    first: Count
    wanted: Count
    rows: Floats = NOTHING
    labels: tuple[Text, ...] = ()
    errand: Errand | None = None
    anchor: Text = ""


class Progress(Call, frozen=True):
    accepted: Count
    rows: Floats
    totals: Totals
    outcome: Floats | None = None
    """Of the errand, once it is done."""
    notice: str = ""
    failure: Failure | None = None
    share_done: float = 0.0
    """Of a long errand."""


class Close(Call, frozen=True):
    """Free the stream's workers. A temporary stream is removed."""

    stream: Text
    writer: Count


class Fetch(Call, frozen=True):
    stream: Text
    first: Count
    set_aside: bool = False
    skip: bool = False
    """Begin no earlier than the rows that the stream keeps. Otherwise, rows that have gone are refused."""
    stride: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    """From 1 up, it asks for a single page of every so many rows."""


class StreamFacts(msgspec.Struct, frozen=True):
    """What a client can learn of a stream without taking it over."""

    serial: Count
    """Another stream of the same name has another."""
    writer: Count
    accepted: Count
    conventions: Conventions
    last: tuple[Floats, str] | None


class Fetched(Call, frozen=True):
    job: Job
    columns: tuple[str, ...]
    givens: Floats
    labels: tuple[str, ...]
    rows: Floats
    totals: Totals
    skipped: Count = 0
    facts: StreamFacts | None = None


class Remove(Call, frozen=True):
    stream: Text


class Evaluate(Submission, frozen=True):
    """Have one worker filter these rows by itself. A random ticket tells a repeated request from a new one."""

    ticket: Count
    rows: Floats
    lengths: Sizes = ()
    """If the rows are those of several series."""
    search: Search | None = None


class Evaluated(Call, frozen=True):
    loglik: float
    outcome: Floats | None = None
    """The search's; or the log-likelihood again, which shows that the lengths were understood."""


class Working(Call, frozen=True):
    """No answer yet, but one will come."""

    notice: str = ""


class Agreed(Call, frozen=True):
    pass


class Refused(Call, frozen=True):
    failure: Failure


class Inquire(Call, frozen=True):
    pass


class WorkerStatus(msgspec.Struct, frozen=True):
    name: str
    address: str
    threads: int
    memory: int
    speed: float
    islands: int
    rate: float = 0.0
    """Particles a second, in the last round that was long enough to tell."""
    particles_received: int = 0
    """By its islands from others, on any worker."""
    bytes_sent: int = 0
    """To other workers."""


class StreamStatus(msgspec.Struct, frozen=True):
    name: str
    state: str
    model: str
    method: str
    compiled: bool
    particles: int
    islands: int
    placement: dict[str, int]
    accepted: int
    steps: int
    rate: float
    """Steps for each second of filtering."""
    loglik: float
    traffic: Traffic
    keep: int = 0
    """0 if it keeps all its rows."""
    seed: int = 0
    loglik_se: float | None = None
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    notice: str = ""
    """Why it has failed, or is waiting."""
    recoveries: int = 0
    checkpoints: int = 0
    """Both since the coordinator started."""
    checkpoint_seconds: float = 0.0


class Status(Call, frozen=True):
    public: bool
    """Whether other machines can reach the coordinator."""
    durable: bool
    workers: tuple[WorkerStatus, ...]
    streams: tuple[StreamStatus, ...]


# Between a worker and the coordinator.


class Hello(Message, frozen=True):
    """Join, or stay joined."""

    token: Count
    name: Text
    address: Text
    threads: Annotated[int, msgspec.Meta(ge=1, le=65536)]
    memory: Count
    release: Text = FIRST_RELEASE
    core_pool: Text = ""
    memory_pool: Text = ""
    """Workers that name the same pool have each counted all of it. Empty where the worker was given its own amount."""


class Beat(Message, frozen=True):
    """A sign of life from a thread of its own, which goes on during a long step."""

    token: Count


class Goodbye(Message, frozen=True):
    pass


class Welcome(Message, frozen=True):
    """Forget every island and table: you are new here."""

    timeout: Seconds
    release: Text = FIRST_RELEASE


class Ping(Message, frozen=True):
    """Needs no answer. Sending it shows whether the connection still exists."""

    threads: Count = 0
    """How many the worker is to use, if it shares its cores."""


class Hold(Message, frozen=True):
    """A piece of a table to keep for the jobs to come. They are sent in order."""

    digest: Text
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_ENTRIES)]
    start: Count
    numbers: Floats


class Forget(Message, frozen=True):
    digest: Text


class Task(Message, frozen=True, kw_only=True):
    epoch: Count
    """Names one placement of one stream. Whatever is late for it is ignored."""
    round: Count = 0


class Heading(msgspec.Struct, frozen=True):
    """As much of a task as it takes to say that the rest cannot be read."""

    epoch: Count
    round: Count = 0


class Share(msgspec.Struct, frozen=True, array_like=True):
    start: Count
    stop: Count
    address: Text


class Load(Task, frozen=True):
    """Hold the islands of one of the shares, afresh or, if their sizes are given, as they are about to be `Put`."""

    job: Job
    shares: tuple[Share, ...]
    own: Count
    redial: bool = False
    """Particles have failed to arrive, so connect to the others anew."""
    sizes: Sizes = ()


class Put(Task, frozen=True):
    """A piece of the share's numbers, which are counted island after island and row after row."""

    start: Count
    numbers: Floats


class Get(Task, frozen=True):
    start: Count
    count: Annotated[int, msgspec.Meta(ge=0, le=PIECE)]


class Work(Task, frozen=True):
    order: Order


class Solo(Task, frozen=True):
    """Run a whole filter, and report its log-likelihood; or the outcome of a search."""

    job: Job
    givens: Floats
    search: Search | None = None


class Measure(Task, frozen=True):
    """Give the sizes of the islands."""


class Drop(Task, frozen=True):
    pass


class Done(Task, frozen=True, omit_defaults=True):
    report: Report | None = None
    sizes: Sizes = ()
    numbers: Floats | None = None
    speed: Annotated[float, msgspec.Meta(ge=0, le=1e15)] = 0.0
    """Particles a second, if the round was long enough to tell."""
    seconds: Seconds = 0.0
    """That the islands took over the order."""
    sent_bytes: Count = 0
    sent_messages: Count = 0


class Waiting(Task, frozen=True):
    """The particles from these addresses are overdue."""

    senders: tuple[Text, ...]


class Failed(Task, frozen=True):
    failure: Failure


# From one worker to another.


class Delivery(Task, frozen=True):
    parcels: tuple[tuple[int, int, Floats], ...]
    """Source island, part and particles."""


OnStream: TypeAlias = Open | Upload | Sync | Download | Close | Fetch | Remove
Request: TypeAlias = OnStream | Evaluate | Inquire
Answer: TypeAlias = (
    Opened | Uploaded | Progress | Downloaded | Fetched | Evaluated | Lacking | Working | Agreed | Refused | Status
)
ForCoordinator: TypeAlias = Request | Hello | Beat | Goodbye | Done | Waiting | Failed
ForWorker: TypeAlias = Welcome | Ping | Hold | Forget | Load | Put | Measure | Get | Work | Solo | Drop | Refused
