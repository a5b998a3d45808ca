"""What a method can ask of a model. Each requirement says what is lacking, or None."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from islandpf.filters.settings import Option, Settings
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import Part, angles
from islandpf.models.structure import MAX_SUBSTEP_DRAWS, structure_of, undeclared_angles

Requirement: TypeAlias = Callable[[Dynamics, Mapping[str, Option]], str | None]
Advice: TypeAlias = Callable[[Dynamics, Settings], str | None]

MAX_COVARIANCE = 2048
"""The most components, of the state and of the observation, for a method that holds covariance matrices."""


def _property(part: Part, quality: str, lack: str) -> Requirement:
    def requirement(dynamics: Dynamics, options: Mapping[str, Option]) -> str | None:
        structure, aside = structure_of(dynamics, part), ""
        if quality == "linear" and not dynamics.compiled:
            aside = " (which only a model that compiles can show)"
        elif structure.countless:
            aside = f" (and substeps with a fixed count, and at most {MAX_SUBSTEP_DRAWS:,} draws in all)"
        return None if getattr(structure, quality) else lack + aside

    return requirement


GAUSSIAN_START = _property("initial", "gaussian", "an initial state that is Gaussian or fixed")
LINEAR_START = _property("initial", "additive", "an initial state that is Gaussian or fixed")
GAUSSIAN_NOISE = _property("transition", "gaussian", "a transition whose noise is all Gaussian")
ADDITIVE_TRANSITION = _property(
    "transition", "additive", "a transition that adds Gaussian noise of a size free of the state"
)
LINEAR_TRANSITION = _property("transition", "linear", "a linear transition with Gaussian noise")
TRANSITION_DENSITY = _property(
    "transition", "density", "a transition density: a distribution for every state, without step.draw or step.rng"
)
CONTINUOUS_STATES = _property("transition", "continuous", "states that are continuous")
INDEPENDENT_START = _property("initial", "independent", "an initial law that factorises over the components")
INDEPENDENT_TRANSITION = _property(
    "transition", "independent", "a transition that factorises over the components: no MvNormal, step.draw or step.rng"
)
ADDITIVE_OBSERVATION = _property(
    "observation", "additive", "observations with Gaussian noise of a size free of the state"
)
LINEAR_OBSERVATION = _property(
    "observation", "linear", "observations that are linear in the state, with Gaussian noise"
)
OBSERVATION_DENSITY = _property("observation", "density", "an observation density without step.draw or step.rng")


def no_angles(dynamics: Dynamics, options: Mapping[str, Option]) -> str | None:
    signature = dynamics.signature
    return "a model without WrappedNormal angles" if angles(signature.states + signature.observed) else None


def declared_angles(dynamics: Dynamics, settings: Settings) -> str | None:
    names = ", ".join(undeclared_angles(dynamics))
    return f"a WrappedNormal for the angle {names}, whose mean is otherwise wrong where it wraps" if names else None


def modest_size(dynamics: Dynamics, options: Mapping[str, Option]) -> str | None:
    widest = max(dynamics.signature.state_width, dynamics.signature.observed_width)
    return f"a model of at most {MAX_COVARIANCE:,} components" if widest > MAX_COVARIANCE else None


def whitenable(dynamics: Dynamics, options: Mapping[str, Option]) -> str | None:
    large = dynamics.signature.observed_width > MAX_COVARIANCE
    joint = large and not structure_of(dynamics, "observation").independent
    return f"independent errors, as a Normal has, for over {MAX_COVARIANCE:,} observations" if joint else None
