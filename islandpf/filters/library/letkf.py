"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

Each component of the state gets an analysis of its own, from the observations nearby, whose precisions are tapered by
their distances. A small ensemble then has only to span the errors of one neighbourhood at a time.

Islands move their own members, and each then analyses a share of the components for all the members. So a step has two
rounds, in each of which every island sends a parcel to all.
"""

import functools
import math
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, ModelError
from islandpf.filters import requirements
from islandpf.filters.centre import Centre
from islandpf.filters.fields import Fields, Number
from islandpf.filters.islands import handles
from islandpf.filters.library.divergence import watch_innovations
from islandpf.filters.library.ensemble_space import LOG_ROOT_TAU, MAX_MEMBERS, GatheringIslands, Members, all_to_all
from islandpf.filters.library.localisation import Localiser, Neighbourhoods, space_of
from islandpf.filters.method import Method, NonNegative, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import Nothing, Round, Summary
from islandpf.filters.settings import Settings
from islandpf.kernels import lanes, local_transform
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import Signature, components
from islandpf.models.structure import structure_of

_REACHED_FOR_A_MEMBER = 1.5
_CHUNK = 128
"""Components that a thread takes at a time."""
_COST = 1000
"""Of one component's analysis, beside moving a particle."""


class Localisation(Options, frozen=True):
    inflation: Annotated[float, msgspec.Meta(gt=0, le=100)] = 1.03
    """Multiplies each member's distance from the mean after the analysis, wherever something was observed nearby."""
    radius: NonNegative = 0.0
    """The distance at which an observation's weight reaches zero. 0 asks for one that suits the number of members."""


class Fit(Fields):
    """Of the observation to the forecast, with each component taken by itself."""

    log_likelihood: Number
    mean_square: Number
    unheard: Number
    """The first component of the observation that no state is near, counted from 1; or 0."""


ANALYSE = Round("analyse", Nothing, Fit)
RETURN = Round("return", Nothing, Summary)


class LocalCentre(Centre):
    def __init__(self, signature: Signature, settings: Settings) -> None:
        super().__init__(signature, settings)
        if settings.particles < 2:
            raise InputError("an ensemble needs at least 2 members; raise --particles")
        self._all_to_all, self._observed = all_to_all(settings), components(signature.observed)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        fit = yield from self.ask(ANALYSE, index, step_data, decision=self._all_to_all)
        watch_innovations(self, fit.mean_square.item(0), self.sizes(step_data).seen)
        if 0 < (unheard := fit.unheard.item(0)) <= len(self._observed):
            self.warn_once(
                f"no state lies within the radius of {self._observed[int(unheard) - 1]}, so that observation is not "
                "used, nor any other like it; check the model's positions, or raise --option radius"
            )
        analysis = yield from self.ask(RETURN, index, step_data, decision=self._all_to_all)
        self.pool(analysis.summary, estimate, fit.log_likelihood.item(0))


class LocalIslands(GatheringIslands):
    @functools.cached_property
    def _localiser(self) -> Localiser:
        key = Localiser, (radius := Localisation.of(self.settings).radius), (reached := _reached(self.settings))
        if key not in self.dynamics.programs:
            self.dynamics.programs[key] = Localiser(self.dynamics, radius, reached)
        localiser: Localiser = self.dynamics.programs[key]
        return localiser

    def prepare(self) -> None:
        assert self._localiser

    def _first_of(self, island: int) -> int:
        """The first of the components that it analyses."""
        return self.width * island // self.settings.islands

    def _sds(self, order: Order, members: Members) -> Floats:
        states, seen = members.mean[:, None] + members.anomalies[:, :2], self.seen(order)
        if structure_of(self.dynamics, "observation").independent:
            return self.usable(self.functions.noise_sds(states, order.data)[seen], members)
        cov = self.functions.noise_cov("observation", states, order.data)
        if np.count_nonzero(cov) > np.count_nonzero(cov.diagonal()):
            raise ModelError("method letkf needs observations whose errors are independent; use --method enkf-sqrt")
        return self.usable(np.sqrt(cov.diagonal())[seen], members)

    @handles(ANALYSE)
    def analyse(self, order: Order, parcels: Parcels) -> Report:
        members, count, seen = self.gathered(order, parcels), self.settings.particles, self.seen(order)
        sds, padded = self._sds(order, members), -(-count // lanes.WIDTH) * lanes.WIDTH
        own = slice(self._first_of(self.numbers.start), self._first_of(self.numbers.stop))
        anomalies, observed = np.zeros((own.stop - own.start, padded)), np.zeros((len(self.observation(order)), padded))
        innovations, scales = np.zeros(len(observed)), 1 / (sds * math.sqrt(count - 1))
        anomalies[:, :count], observed[seen, :count] = members.anomalies[own], members.observed * scales[:, None]
        innovations[seen] = members.innovation * scales
        near = self._localiser.at(order.data)
        analysis = self._transformed(near, anomalies, observed, innovations, own.start)[:, :count]
        analysis = analysis + members.mean[own, None]
        for place, number in enumerate(self.numbers):
            self.held[place] = analysis[self._first_of(number) - own.start : self._first_of(number + 1) - own.start]
        spreads = sds * np.sqrt(1 + np.einsum("ij,ij->i", observed, observed)[seen])
        squares = np.square(members.innovation / spreads).sum()
        log_likelihood = -squares / 2 - np.log(spreads).sum() - len(sds) * LOG_ROOT_TAU
        fit = Fit(log_likelihood, squares / max(len(sds), 1), next(iter(near.unheard + 1), 0))
        return self.after_gathering(np.tile(fit.packed(), (len(self.store), 1)), parcels)

    def _transformed(
        self, near: Neighbourhoods, anomalies: Floats, observed: Floats, innovations: Floats, first: int
    ) -> Floats:
        out, rows = np.empty_like(anomalies), self.settings.particles + 2
        inflation, longest = float(self.settings.options["inflation"]), max(rows, local_transform.SHIFTS, len(observed))

        def work(start: int, stop: int) -> None:
            some = slice(start * _CHUNK, stop * _CHUNK)
            room = np.empty((rows, out.shape[1])), np.empty((rows, local_transform.SHIFTS)), np.empty((5, longest))
            neighbours = near.ends[first + some.start :], near.observations, near.weights
            local_transform.analyse(anomalies[some], observed, innovations, *neighbours, inflation, *room, out[some])

        chunks = np.ones(-(-len(out) // _CHUNK), np.int64)
        self.thread_pool.share(work, chunks, self.thread_pool.threads_for(len(chunks), _COST * len(out)))
        return out

    def pack(self, order: Order) -> Parcels:
        if order.name == ANALYSE.name:
            return super().pack(order)
        return {(number, 0): self.held.pop(place) for place, number in enumerate(self.numbers)}

    @handles(RETURN)
    def take_back(self, order: Order, parcels: Parcels) -> Report:
        everyone = np.vstack([parcels[number, 0] for number in range(self.settings.islands)])
        for place in range(len(self.store)):
            self.store[place][: self.width] = everyone[:, self.columns(place)]
        return self.after_gathering(self.summaries(order), parcels)


def _reached(settings: Settings) -> int:
    return math.ceil(_REACHED_FOR_A_MEMBER * settings.particles)


def _positions(dynamics: Dynamics, settings: Settings) -> str | None:
    localised = Localisation.of(settings).radius or dynamics.signature.state_width >= _reached(settings)
    source = localised and space_of(dynamics).source
    return f"distances, and takes them from {source}; for others, give the model `positions`" if source else None


LETKF = Method(
    "analyses each component from the observations nearby; for a few dozen members and thousands of states",
    LocalCentre,
    LocalIslands,
    Localisation,
    requirements=(requirements.ADDITIVE_OBSERVATION, requirements.whitenable),
    advice=(requirements.declared_angles, _positions),
    unbiased=False,
    continuous=True,
    localised=True,
    particles=40,
    most_particles=MAX_MEMBERS,
)
