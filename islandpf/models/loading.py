"""Find a model by its name or in a user's file."""

import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from islandpf.errors import Error, InputError, ModelError, unknown
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.faults import location
from islandpf.models.library import BUILT_IN
from islandpf.models.model import Model
from islandpf.models.signature import Name, Signature

_digests: dict[type, str] = {}


def load_model(name: str, parameters: Mapping[str, Any] | None = None) -> Model:
    """A built-in model by name, or the one that `FILE.py:Class` names."""
    file, _, wanted = name.rpartition(":")
    if name.endswith(".py"):
        file, wanted = name, ""
    if not file:
        if name not in BUILT_IN:
            raise InputError(f"{unknown('model', name, BUILT_IN)}; or give your own as FILE.py:Class")
        return instantiate(BUILT_IN[name], parameters or {})
    classes = classes_in(Path(file))
    if not wanted and len(classes) == 1:
        (wanted,) = classes
    if not wanted:
        raise InputError(f"{file} holds several models; name one as {file}:CLASS, from: {', '.join(classes)}")
    if wanted not in classes:
        raise unknown(f"model class in {file}", wanted, classes)
    return instantiate(classes[wanted], parameters or {})


def instantiate(kind: type[Model], parameters: Mapping[str, Any]) -> Model:
    """The model with these parameters. The class may have an `__init__` of its own that fails."""
    try:
        return kind(**parameters)
    except Error:
        raise
    except Exception as fault:
        raise ModelError(f"{kind.__name__} cannot be made{location(fault)}: {fault}") from fault


def classes_in(path: Path) -> dict[str, type[Model]]:
    """Run a file on this machine, and return the models in it."""
    if not path.is_file():
        raise InputError(f"there is no model file {path}; check the path")
    name = "islandpf_user_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file; a model file's name ends in .py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # It may import its neighbours, as a script can.
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as fault:
        raise ModelError(f"{path} failed to load{location(fault)}: {type(fault).__name__}: {fault}") from fault
    found = {key: thing for key, thing in vars(module).items() if inspect.isclass(thing)}
    classes = {key: kind for key, kind in found.items() if issubclass(kind, Model) and kind is not Model}
    if not classes:
        raise ModelError(f"{path} holds no model; define a subclass of islandpf.Model in it")
    for kind in classes.values():
        _digest(kind)  # Now, while the file still holds the code that was loaded.
    return classes


class Reference(msgspec.Struct, frozen=True, tag="class", forbid_unknown_fields=True):
    """A model that cannot travel as a graph. Each worker must have been given the class by its owner."""

    signature: Signature
    name: Name
    digest: str
    """Of the class's source, so that a worker with an old copy refuses. Empty if there is no source."""
    parameters: dict[str, Any]

    @classmethod
    def to(cls, dynamics: PythonDynamics) -> "Reference":
        model = dynamics.model
        parameters = {
            name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            for name, value in model.parameters.items()
            if value is not model.defaults[name]
        }
        return cls(dynamics.signature, type(model).__name__, _digest(type(model)), parameters)

    def resolve(self, known: Iterable[type[Model]]) -> Dynamics:
        """The dynamics, from among the classes that a worker was given."""
        mend = "start every worker with --models FILE, naming the file that defines it"
        return PythonDynamics(self.among(known, "a worker", mend), self.signature)

    def among(self, known: Iterable[type[Model]], who: str, mend: str) -> Model:
        namesakes = [kind for kind in (*known, *BUILT_IN.values()) if kind.__name__ == self.name]
        for kind in namesakes:
            if self.digest in ("", _digest(kind)):
                return instantiate(kind, self.parameters)
        trouble = "has a different version of it" if namesakes else "does not have it"
        raise ModelError(f"model {self.name} runs on the NumPy path and {who} {trouble}; {mend}")


def defined(base: type[Model] = Model) -> list[type[Model]]:
    """The classes that this process has, the newest first."""
    return [kind for child in reversed(base.__subclasses__()) for kind in (*defined(child), child)]


def _digest(kind: type) -> str:
    if kind not in _digests:
        try:
            _digests[kind] = hashlib.sha256(inspect.getsource(kind).encode()).hexdigest()
        except (OSError, TypeError):
            _digests[kind] = ""
    return _digests[kind]
