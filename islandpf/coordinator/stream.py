"""One stream's life on the workers.

Whatever goes wrong, the answer is the same: end the deployment, load the last checkpoint onto the workers
that there are, and replay the journal. Islands interact, so all of them go back; and since every draw is
keyed by island and step, the replay gives the same bits.
"""

import logging
import time

import msgspec
import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.coordinator import placement, transfer
from islandpf.coordinator.checkpoints import Checkpoints
from islandpf.coordinator.deployment import Deployment, Resumable
from islandpf.coordinator.journal import Entry, Journal
from islandpf.coordinator.stream_rows import StreamRows
from islandpf.coordinator.table_store import TableStore
from islandpf.coordinator.workers import DEATHS, KILLS_WORKERS, RegisteredWorker, WorkerRegistry
from islandpf.errors import ClusterError, Error, at_row
from islandpf.filters import errands, soundness
from islandpf.filters.centre import RunTotals
from islandpf.filters.loop import Run
from islandpf.filters.registry import bytes_held, cloud_rows
from islandpf.protocol import messages as m
from islandpf.protocol.checkpoint_file import Damaged, Draft

log = logging.getLogger("islandpf")

_PACE = 30
"""Between checkpoints, the stream filters for this many times as long as the last one took."""
_LEAST_BETWEEN = 0.5
_GUESSED_BYTES_A_SECOND = 1e8
_REVIEW_EVERY = 2.0
_EXCLUDED_FOR = 300.0
"""Seconds for which a stream does without a worker that particles twice failed to reach."""


class Stream:
    def __init__(
        self, entry: Entry, journal: Journal, checkpoints: Checkpoints, workers: WorkerRegistry, tables: TableStore
    ) -> None:
        self.entry, self.job = entry, entry.job
        self.columns = Run(self.job.signature, self.job.settings).columns
        self.rows, self.checkpoints = StreamRows(journal, entry, len(self.columns)), checkpoints
        self.deployment: Deployment | None = None
        self.failure: m.Failure | None = None
        self.notice, self.recoveries, self.saves = "", 0, 0
        self._workers, self._tables, self._min_workers = workers, tables, 1
        self._task: Resumable[None] | None = None
        self._unfit: dict[RegisteredWorker, m.Failure] = {}
        self._excluded: dict[RegisteredWorker, float] = {}
        self._deaths = self._offered_until = self._suspect_until = 0
        """Of workers with no progress between; where the rows in hand end; and where those that go one by one do."""
        self._bytes = bytes_held(self.job.signature, self.job.settings)
        self._island_bytes = -(-self._bytes // self.job.settings.islands)
        self._cloud_rows = cloud_rows(self.job.signature, self.job.settings)
        self._save_seconds, self._unsaved_seconds = self._bytes / _GUESSED_BYTES_A_SECOND, 0.0
        self._review_at, self._stalls = 0.0, 0
        self._saved_steps = self._tried_steps = 0
        """Of the last checkpoint in today's format, and of the last attempt at one."""
        self._filtering: int | None = None
        self._park = False
        self._errand: m.Errand | None = None
        self.outcome: Floats | None = None
        self.under_way: errands.Errand | None = None

    # What clients ask for.

    def reopen(self, min_workers: int | None) -> str:
        """Clear a failure, and return what the client should know."""
        notice = ""
        if self.failure is not None and self.failure.kind == "model" and self._filtering is not None:
            first, count = self.rows.done + 1, self.rows.set_aside_rest()
            notice = f"the stream had failed at row {first}; it goes on from there, with {count} row(s) set aside"
            notice += " (`islandpf results --set-aside` shows them)"
        if min_workers is not None:
            self._min_workers = min_workers
        self.failure, self._park = None, False
        self._unfit, self._deaths = {}, 0
        self.request(None)
        return notice

    def steps_of(self, errand: m.Errand) -> Floats:
        job = self.job
        return errands.steps_of(errand.kind, errand.rows, errand.paths, self.rows.clock, job.signature, job.settings)

    def request(self, errand: m.Errand | None) -> None:
        """Take the errand of the latest Sync, or forget the last one's."""
        if errand is not None and errand.kind == "particles" and 3 * self._bytes > machine.memory():
            raise ClusterError("the particles are too many to pass through the coordinator; ask for quantiles instead")
        if errand is None or self._errand is None or errand.number != self._errand.number:
            self._errand, self.outcome = errand, None

    @property
    def busy(self) -> bool:
        return self.rows.done < self.rows.accepted or (self._errand is not None and self.outcome is None)

    def park(self) -> None:
        """Free the workers, once the backlog is done."""
        self._park = True
        self.request(None)
        self.proceed()

    # What workers do.

    def receive(self, worker: RegisteredWorker, task: m.Done | m.Waiting | m.Failed, size: int) -> None:
        deployment = self.deployment
        if deployment is None or not deployment.concerns(worker, task):
            return
        if isinstance(task, m.Done):
            if not deployment.answer(worker, task, size):
                return
        elif isinstance(task, m.Waiting):
            # The patience doubles, in case the link is not broken but slow.
            if deployment.is_stuck(worker, task, self._workers.timeout * (2**self._stalls - 1)):
                self._stalls = min(self._stalls + 1, 8)
                self.notice = (
                    f"particles from {', '.join(task.senders)} do not reach {worker.hello.address}; trying again. "
                    "If it lasts, open that port, or start the worker with --host and --port"
                )
                if self._stalls > 1:
                    self._excluded[worker] = time.monotonic() + _EXCLUDED_FOR
                self.halt()
        elif deployment.loading:
            self._unfit[worker] = task.failure
            self.halt()
        else:
            self._fail(task.failure)
        self.proceed()

    def workers_changed(self) -> None:
        self._review_at = 0.0
        self._unfit = {worker: why for worker, why in self._unfit.items() if worker in self._workers}
        if self.deployment and not all(worker in self._workers for worker in self.deployment.placement):
            self.recoveries += 1
            died = any(not worker.reachable for worker in self.deployment.placement)
            if died and self._filtering == self.rows.done:
                self._deaths += 1
                if not self.job.compiled:  # The user's code may be the cause, so find out at which row.
                    self._suspect_until = max(self._suspect_until, self._offered_until)
            if self._deaths >= DEATHS:
                self._fail(KILLS_WORKERS)
            self.halt()
        self.proceed()

    # The stream's own course.

    def proceed(self) -> None:
        """Do all that can be done without waiting."""
        try:
            while self._task is not None or self._deploy():
                assert self._task is not None
                if next(self._task, False) is None:
                    return
                self.halt()
        except Exception as fault:  # Whatever one stream does, the others go on.
            log.debug("a stream failed", exc_info=not isinstance(fault, Error))
            self._fail(m.Failure.of(fault))

    def halt(self) -> None:
        if self.deployment is not None:
            self.deployment.end()
        self.deployment = self._task = None

    def _fail(self, failure: m.Failure) -> None:
        message = failure.message if self._filtering is None else at_row(self._filtering + 1, failure.message)
        self.failure = msgspec.structs.replace(failure, message=message)
        log.info("stream %r failed: %s", self.entry.name, message)
        self.halt()

    def _place(self, epoch: int | None = None) -> placement.Placement | None:
        fit = [worker for worker in self._workers if worker not in self._unfit]
        self._excluded = {worker: until for worker, until in self._excluded.items() if until > time.monotonic()}
        fit = [worker for worker in fit if worker not in self._excluded] or fit
        return placement.place(fit, self.job.settings.islands, self._island_bytes, epoch)

    def shortage(self) -> Error | None:
        """Why the workers that there are cannot hold the stream."""
        if len(self._workers) < max(self._min_workers, 1) or self.deployment or self._place():
            return None
        if self._unfit:
            return next(iter(self._unfit.values())).error()
        free = sum(max(worker.memory - worker.used(), 0) for worker in self._workers)
        return ClusterError(
            f"the particles need {machine.in_units(self._bytes)} in islands of {machine.in_units(self._island_bytes)} "
            f"and the workers have {machine.in_units(free)} free; use fewer particles, or more islands and workers"
        )

    def _deploy(self) -> bool:
        if self.failure is not None or not self.busy:
            return False
        self._filtering, wanted = None, max(self._min_workers, 1)
        chosen = self._place() if len(self._workers) >= wanted else None
        if chosen is None:
            shortage = self.shortage()
            if shortage is not None and not self.rows.done:
                raise shortage
            joined = f"{len(self._workers)} of {wanted} have joined; start one with `islandpf worker ADDRESS`"
            self.notice = f"waiting for workers: {shortage or joined}"
            return False
        self.notice, self._min_workers = self.notice if self._stalls else "", 1
        self.deployment = Deployment(self._workers, chosen, self._island_bytes, self.rows.totals.wire)
        self._task = self._run(self.deployment)
        return True

    def _run(self, deployment: Deployment) -> Resumable[None]:
        """Ends when the islands have been saved, to be parked or placed anew; or if their checkpoint proves damaged."""
        rows = self.rows
        try:
            run = yield from self._load(deployment)
        except Damaged as fault:
            self.checkpoints.reject(fault)
            return
        while True:
            if run.totals.steps < rows.accepted:
                yield from self._advance(deployment, run, overlap=True)
                moving = self._should_move(deployment)
                if moving or self._should_save(run):
                    if run.under_way:
                        yield from self._advance(deployment, run, overlap=False)
                    yield from self._save(deployment, run)
                if moving:
                    return
            elif (errand := self._errand) and self.outcome is None:
                outcome = yield from self._run_errand(deployment, run, errand)
                self.outcome = outcome if errand is self._errand else None
            elif self._park:
                yield from self._save(deployment, run)
                return
            else:
                yield

    def _load(self, deployment: Deployment) -> Resumable[Run]:
        rows = self.rows
        rows.totals.wire.upkeep_bytes += sum(self._tables.supply(worker, self.job) for worker in deployment.placement)
        with self.checkpoints.latest(rows.done) as checkpoint:
            run = Run(self.job.signature, self.job.settings, checkpoint.contents.run if checkpoint else None)
            if run.totals.steps < rows.oldest:
                raise ClusterError(
                    f"the stream has no checkpoint that can be used, and does not store its first {rows.oldest:,} rows "
                    "to replay; restore the coordinator's --state from a copy, or remove the stream"
                )
            yield from transfer.load(deployment, self.job, checkpoint, redial=self._stalls > 0)
        if checkpoint and run.totals.steps == self.entry.origin.count:  # It came from a client.
            yield from deployment.carry(soundness.check(run.centre), RunTotals())
        self._unsaved_seconds, self._tried_steps = 0.0, run.totals.steps
        self._saved_steps = 0 if checkpoint and checkpoint.outdated else run.totals.steps
        return run

    def _advance(self, deployment: Deployment, run: Run, overlap: bool) -> Resumable[None]:
        """An order has rows to replay or new ones, never both."""
        rows, first, started = self.rows, run.totals.steps, time.perf_counter()
        if first == rows.done:
            run.totals.continue_from(rows.totals.run)
        step_table = rows.step_table(first)[: rows.done - first if first < rows.done else None]
        step_table = step_table[:1] if not run.runs_ahead or rows.done <= first < self._suspect_until else step_table
        results, self._filtering = np.empty((len(step_table), len(self.columns))), first
        self._offered_until = first + len(step_table)
        try:
            yield from deployment.advance(run, step_table, results, overlap)
        except Error:
            self._filtering = run.totals.steps
            if run.totals.steps > first:
                rows.note(run.totals, results[: run.totals.steps - first])
            raise
        seconds, self._filtering = time.perf_counter() - started, None
        self._unsaved_seconds += seconds
        rows.totals.seconds += seconds
        if run.totals.steps > rows.done:
            self.notice, self._stalls = "", 0
            self._deaths *= run.totals.steps < self._suspect_until
        rows.note(run.totals, results[: run.totals.steps - first])

    def _run_errand(self, deployment: Deployment, run: Run, errand: m.Errand) -> Resumable[Floats]:
        run.totals.continue_from(self.rows.totals.run)
        if errand.kind == "particles":
            return run.centre.joined((yield from transfer.clouds(deployment, self._cloud_rows)))
        if errand.kind == "checkpoint":
            yield from self._save(deployment, run)
            return np.array([float(self._saved_steps == run.totals.steps)])
        work = self.under_way = errands.Errand(run, errand.kind, self.steps_of(errand), errand.paths)
        yield from deployment.carry(work.rounds, work.totals)
        self.under_way = None
        self.rows.note(run.totals)
        return work.outcome

    def _should_move(self, deployment: Deployment) -> bool:
        if time.monotonic() < self._review_at:
            return False
        self._review_at = time.monotonic() + max(_REVIEW_EVERY, _PACE * self._save_seconds)
        placement.learn_speeds(deployment.speeds)
        new = self._place(deployment.epoch)
        return new is not None and placement.is_better(new, deployment.placement, self._island_bytes, deployment.epoch)

    def _should_save(self, run: Run) -> bool:
        """Rows can be forgotten only as far as the checkpoints have come."""
        piling_up = self.rows.keep and run.totals.steps - self._tried_steps >= max(self.rows.keep // 2, m.WINDOW)
        return piling_up or self._unsaved_seconds > max(_PACE * self._save_seconds, _LEAST_BETWEEN)

    def _save(self, deployment: Deployment, run: Run) -> Resumable[None]:
        started, self._unsaved_seconds, self._tried_steps = time.perf_counter(), 0.0, run.totals.steps
        try:
            self.rows.flush(totals_too=True)  # A checkpoint may never be ahead of the results.
            if run.totals.steps == self._saved_steps:
                return
            sizes = yield from transfer.measure(deployment)
            with self.checkpoints.drafting(run.totals.steps, 8 * self._cloud_rows * sum(sizes)) as file:
                draft = Draft(file)
                yield from transfer.fetch(deployment, self._cloud_rows, sizes, draft.put)
                draft.finish(run.state(), self._cloud_rows, sizes)
            self._saved_steps, self.saves = run.totals.steps, self.saves + 1
        except (OSError, ClusterError) as fault:
            log.warning("stream %r has no new checkpoint (%s); free some space", self.entry.name, fault)
        self._save_seconds = time.perf_counter() - started
        self.rows.totals.upkeep_seconds += self._save_seconds
