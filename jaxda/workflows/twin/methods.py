"""The methods by their names on the command line."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

import jaxda
from jaxda.core.beliefs import Gaussian
from jaxda.core.method import Method
from jaxda.core.problem import Problem
from jaxda.core.tapers import GaspariCohn
from jaxda.workflows.twin.experiment import Experiment

METHODS: dict[str, Callable[..., Method]] = {
    "etkf": jaxda.ETKF,
    "letkf": jaxda.LETKF,
    "3dvar": jaxda.Var3D,
}

ALIASES: dict[str, str] = {}


def configure(
    name: str, settings: Mapping[str, Any], experiment: Experiment
) -> tuple[Problem, Method]:
    """The method, and the problem as it is given to it.

    Settings are the method's arguments, except for two. `half_width` makes a Gaspari-Cohn taper,
    and `static` replaces the background's covariance by that multiple of the case's static one.
    """
    arguments, problem = dict(settings), experiment.problem
    if (half_width := arguments.pop("half_width", None)) is not None:
        arguments["localization"] = GaspariCohn(half_width)
    if (scale := arguments.pop("static", None)) is not None:
        background = Gaussian(problem.background.mean, scale * experiment.static_covariance)
        problem = eqx.tree_at(lambda problem: problem.background, problem, background)
    return problem, METHODS[name](**arguments)
