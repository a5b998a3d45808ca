"""What `fit` and `mle` work on."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.preparation import Preparation
from islandpf.compiler.algebra import Untraceable
from islandpf.errors import Error, InputError, ModelError
from islandpf.filters.clock import step_table_of
from islandpf.filters.registry import METHODS, caution_about_evidence, configure
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.filters.whole_series import log_likelihood
from islandpf.inference.priors import Parameter
from islandpf.models import varying
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.model import Model
from islandpf.models.tracing import record, retrace
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import joined, places_of

log = logging.getLogger("islandpf")


@dataclass
class Problem:
    """A model, its unknown parameters, and the rows of one series or of several, end to end."""

    model: Model
    parameters: Sequence[Parameter]
    dynamics: Dynamics
    settings: Settings
    rows: Floats
    lengths: tuple[int, ...]

    @classmethod
    def read(
        cls,
        model: Model,
        parameters: Sequence[Parameter],
        settings: Mapping[str, Any],
        data: Any,
        how: Reading,
        times: Any,
        inputs: Mapping[str, Any] | None,
    ) -> "Problem":
        if len(parameters) > varying.MAX_UNKNOWNS:
            raise InputError(f"up to {varying.MAX_UNKNOWNS} numbers can be fitted, not {len(parameters):,}; name fewer")
        prepared = Preparation(model, settings, how.time_unit)
        caution_about_evidence(prepared.settings)
        wanted, controls = prepared.reading(prepared.settings)
        with observations.read(data, wanted, how, times, inputs) as source:
            batch = joined(list(source.batches))
        for warning in filter(None, [*prepared.warnings, batch.warning]):
            log.warning("%s", warning)
        places = places_of(batch.series)
        series = [controls.filled(batch.rows[places[name]], 0) for name in sorted(places)] or [
            controls.filled(batch.rows, 0)
        ]
        rows, lengths = np.concatenate(series), tuple(map(len, series))
        return cls(model, parameters, prepared.dynamics, prepared.settings, rows, lengths)._mirrored()

    def _mirrored(self) -> "Problem":
        """With one unknown for each pair of entries of a matrix that must stay symmetric, as a covariance must."""
        matrices = {slot.parameter for slot in self.slots if len(slot.index) == len(set(slot.index)) == 2}
        symmetric, unknowns = set(filter(self._must_be_symmetric, matrices)), dict[Any, Parameter]()
        for parameter in self.parameters:
            name, index = parameter.slot.parameter, parameter.slot.index
            if name in symmetric:
                parameter, index = replace(parameter, slot=varying.Slot(name, index, True)), tuple(sorted(index))
            unknowns.setdefault((name, index), parameter)
        return replace(self, parameters=list(unknowns.values()))

    def _must_be_symmetric(self, name: str) -> bool:
        def works(matrix: Floats) -> bool:
            try:
                self._trial(self.dynamics_of(self.model.replace(**{name: matrix})), self.rows)
            except Error:
                return False
            return True

        matrix = np.asarray(self.model.parameters[name], float)
        if not np.array_equal(matrix, matrix.T):
            return False
        sds = np.sqrt(abs(matrix.diagonal()))
        nudge = np.outer(sds, sds) / 100
        return works(matrix + nudge) and not works(matrix + np.triu(nudge))

    @property
    def slots(self) -> tuple[varying.Slot, ...]:
        return tuple(parameter.slot for parameter in self.parameters)

    def model_at(self, values: Sequence[float]) -> Model:
        return self.model.replace(**varying.assigned(self.model, self.slots, values))

    def dynamics_of(self, model: Model) -> Dynamics:
        dynamics = retrace(model) if self.dynamics.compiled else PythonDynamics(model, self.dynamics.signature)
        if dynamics.signature != self.dynamics.signature:
            raise ModelError(
                "the model's states or observations change with a parameter; leave that one out of the fit"
            )
        return dynamics.located(model) if METHODS[self.settings.method].localised else dynamics

    def varied(self) -> tuple[Dynamics | None, str]:
        """The dynamics with the parameters as inputs; and why those are not compiled, if the model's own are."""
        reason = ""
        for compiled in [True, False][not self.dynamics.compiled :]:
            try:
                if compiled:
                    dynamics: Dynamics = record(varying.Varying(self.model, self.slots))
                else:
                    dynamics = varying.on_numpy_path(self.model, self.slots, self.dynamics.signature)
                self._compare(dynamics)
                return dynamics, reason
            except (Untraceable, Error) as fault:
                reason = reason or str(fault).replace(f"{varying.Varying.__name__}.", f"{type(self.model).__name__}.")
        return None, reason

    def _compare(self, dynamics: Dynamics) -> None:
        """A model may take another branch for a parameter that is no plain number."""
        values = [parameter.within(parameter.start(parameter.of(self.model)) + 0.01) for parameter in self.parameters]
        plain = self.dynamics_of(self.model_at(values))
        try:
            expected = self._trial(plain, self.rows)
        except ModelError:
            return
        if not math.isclose(self._trial(dynamics, self.with_inputs(values)), expected, rel_tol=1e-6):
            raise ModelError("it gives other results when a parameter is no plain number")

    def _trial(self, dynamics: Dynamics, rows: Floats) -> float:
        """The log-likelihood of the first two rows, from a small filter."""
        settings = configure(particles=37, seed=0, start_time=self.settings.start_time, resample_below=0)
        step_table = step_table_of(dynamics.signature, rows[: min(self.lengths[0], 2)], (), settings.start_time)
        return log_likelihood(dynamics, settings, step_table, ThreadPool(1))

    def with_inputs(self, values: Sequence[float]) -> Floats:
        return np.insert(self.rows, [1] * len(values), values, axis=1)
