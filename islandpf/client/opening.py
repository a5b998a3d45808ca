"""Begin a filter, or go on with one that a stream or a file holds."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

from islandpf.client.local import Backend, Local
from islandpf.client.preparation import Preparation, check_unit, is_dated
from islandpf.client.remote import Remote, Streaming, stored
from islandpf.client.saved import SavedFilter
from islandpf.errors import InputError
from islandpf.filters.registry import spread
from islandpf.filters.settings import Settings
from islandpf.keywords import declared
from islandpf.models.model import Model
from islandpf.protocol.job import Job
from islandpf.protocol.messages import Conventions
from islandpf.version import __version__

log = logging.getLogger("islandpf")


class Opening:
    """It lives on a cluster if there is a `streaming`, and otherwise in this process."""

    def __init__(
        self,
        model: Model,
        settings: Mapping[str, Any],
        time_unit: str,
        quiet: bool,
        threads: int | None,
        streaming: Streaming | None,
        saved: SavedFilter | None,
        alone: bool,
    ) -> None:
        self._quiet = quiet
        earlier = _earlier_settings(streaming, saved, time_unit)
        prepared = self.prepared = Preparation(model, settings, time_unit, earlier)
        self._say(logging.WARNING, prepared.notice)
        dynamics, chosen, self.warnings = prepared.dynamics, prepared.settings, prepared.warnings
        if streaming is not None and not dynamics.compiled and "expectations" in vars(model):
            raise InputError("on the NumPy path, workers need the expectations as a method of the model's class")
        left_open = [name for name in declared(Settings) if settings.get(name) is None]
        if "islands" in left_open and not dynamics.compiled:
            chosen = spread(chosen, dynamics.signature)
        job, self.traced_by = Job.of(model, dynamics, chosen), __version__
        if saved is not None:
            standing = saved.standing
            if notice := saved.check_agrees(job, left_open, time_unit):
                self._say(logging.WARNING, notice)
                dynamics = standing.job.dynamics([type(model)], standing.tables)
            job, left_open, self.traced_by = standing.job, [], standing.traced_by
            self.warnings, prepared.dated = list(standing.warnings), standing.dated
        self.tables, self.last = dynamics.tables, saved.standing.last if saved else None
        if streaming is not None:
            streaming = dataclasses.replace(streaming, conventions=Conventions(time_unit, prepared.dated))
            self.backend: Backend = (remote := Remote(job, dynamics.tables, streaming, left_open, saved))
            self.traced_by, self.last = remote.traced_by, self.last or remote.last
            if alone:
                self._mention_idle_workers(remote)
        elif saved is not None and saved.checkpoint is not None:
            self.backend = Local.saved(job, dynamics, threads, saved.standing.origin, saved.checkpoint)
        else:
            self.backend = Local(job, dynamics, threads)
        for warning in self.warnings[len(saved.standing.warnings) if saved else 0 :]:
            self._say(logging.WARNING, warning)

    def _say(self, level: int, text: str) -> None:
        if text:
            log.log(logging.DEBUG if self._quiet else level, "%s", text)

    def _mention_idle_workers(self, remote: Remote) -> None:
        """For a compiled model that is no cause to warn: a filter so small would gain little from them."""
        settings = remote.job.settings
        if settings.islands < min(remote.workers, settings.particles):
            notice = (
                f"{remote.workers - settings.islands} of the {remote.workers} workers will be idle, as the filter has "
                f"{settings.islands} island(s); to use them all, give --islands {remote.workers}"
            )
            if remote.job.compiled:
                self._say(logging.INFO, notice)
            elif notice not in self.warnings:
                self.warnings.append(notice)


def _earlier_settings(streaming: Streaming | None, saved: SavedFilter | None, time_unit: str) -> Settings | None:
    if saved is not None:
        if streaming is not None and streaming.resume:
            raise InputError("a saved filter takes the rows that follow its own, so leave out --resume")
        return saved.standing.job.settings
    if streaming is None or streaming.name is None or (stream := stored(streaming.cluster, streaming.name)) is None:
        return None
    if (facts := stream.facts) and (facts.conventions.dated or (facts.last and is_dated(*facts.last))):
        check_unit(facts.conventions, time_unit)
    return stream.job.settings
