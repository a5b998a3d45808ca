"""A filter as data: a model and settings."""

import hashlib
from collections.abc import Collection, Iterable

import msgspec

from islandpf.compiler.tables import Tables
from islandpf.errors import InputError
from islandpf.filters.registry import configure
from islandpf.filters.settings import Settings
from islandpf.models.blueprint import Blueprint, TracedDynamics
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.loading import Reference
from islandpf.models.model import Model
from islandpf.models.signature import MAX_COMPONENTS, PARTS, Signature, listing, width_of


class Job(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    model: Blueprint | Reference
    settings: Settings
    title: str = ""
    """The model's name, for people to read."""
    parameters: dict[str, str] = {}
    """The model's parameters, likewise. The graph holds the values that count."""

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, settings: Settings) -> "Job":
        parameters = {name: f"{value!s:.200}" for name, value in model.parameters.items()}
        if isinstance(dynamics, PythonDynamics):
            return cls(Reference.to(dynamics), settings, type(model).__name__, parameters)
        assert isinstance(dynamics, TracedDynamics)
        return cls(dynamics.blueprint, settings, type(model).__name__, parameters)

    @property
    def signature(self) -> Signature:
        return self.model.signature

    @property
    def compiled(self) -> bool:
        return isinstance(self.model, Blueprint)

    def checked(self) -> "Job":
        """The job with any option that it left out filled in, or an error if it is unsound."""
        if max(width_of(self.signature.variables(part)) for part in PARTS) > MAX_COMPONENTS:
            raise InputError(f"a model has at most {MAX_COMPONENTS:,} components; make it smaller")
        if isinstance(self.model, Blueprint):
            self.model.validate()
        return msgspec.structs.replace(self, settings=configure(**msgspec.structs.asdict(self.settings)))

    @property
    def table_sizes(self) -> dict[str, int]:
        """A job names its tables, and they travel beside it."""
        return self.model.table_sizes if isinstance(self.model, Blueprint) else {}

    def dynamics(self, known: Iterable[type[Model]], tables: Tables) -> Dynamics:
        return TracedDynamics(self.model, tables) if isinstance(self.model, Blueprint) else self.model.resolve(known)

    def differences(self, other: "Job", left_open: Collection[str], retraced: bool) -> list[str]:
        """How this job differs from another, in words, apart from the settings that the other leaves open.

        Two releases may trace one model differently. If it was `retraced` so, the graph itself does not count.
        """
        mine, theirs = (msgspec.structs.asdict(job.settings) for job in (self, other))
        mine = {name: value for name, value in mine.items() if name not in left_open}
        if differs := not self.has_model_of(other):
            mine, theirs = mine | self._outline(), theirs | other._outline()
        shared = [name for name in mine if name in theirs and mine[name] != theirs[name]]
        found = [f"{name} is {mine[name]}, not {theirs[name]}" for name in shared]
        in_doubt = (
            not (retraced and (self.compiled or other.compiled)) or self.parameters.keys() != other.parameters.keys()
        )
        return found or ["the model's equations differ"] * (differs and in_doubt)

    def has_model_of(self, other: "Job") -> bool:
        """A NaN among its constants is not equal to itself, nor a tuple to the list that it comes back as."""
        return self.model == other.model or self.model_digest == other.model_digest

    @property
    def model_digest(self) -> str:
        return hashlib.sha256(msgspec.msgpack.encode(self.model)).hexdigest()

    def _outline(self) -> dict[str, object]:
        signature = self.signature
        variables = {f"the {part}": listing(signature.variables(part)) or "none" for part in PARTS[1:]}
        variables |= {"the list of control inputs": ", ".join(signature.inputs) or "none"}
        parameters = {f"parameter {name}": value for name, value in self.parameters.items()}
        return {"model": self.title, **parameters, **variables}
