"""Published experiments, one to a file, each beside the figures that were published."""

from islandpf.experiments import (
    dapper,
    datta_gupta,
    dimension,
    putcha,
    wang_bootstrap_factor,
    wang_errors,
    wang_interactions,
    wang_model_selection,
    wen,
)
from islandpf.experiments.runner import Experiment

EXPERIMENTS: dict[str, Experiment] = {
    "interactions": wang_interactions.run,
    "errors": wang_errors.run,
    "bootstrap-factor": wang_bootstrap_factor.run,
    "model-selection": wang_model_selection.run,
    "wen-bernoulli": wen.bernoulli,
    "wen-lorenz": wen.lorenz,
    "wen-car": wen.car,
    "datta-gupta": datta_gupta.run,
    "dapper": dapper.run,
    "putcha-growth": putcha.growth,
    "putcha-sensors": putcha.sensors,
    "dimension": dimension.run,
}
"""The first line of each one's docstring describes it."""
