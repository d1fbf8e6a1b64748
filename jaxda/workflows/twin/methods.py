"""The methods by their names on the command line."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxda
from jaxda.core.beliefs import Gaussian
from jaxda.core.covariance.matrices import Diagonal
from jaxda.core.method import Method
from jaxda.core.problem import Problem
from jaxda.core.tapers import GaspariCohn
from jaxda.workflows.twin.experiment import Experiment

METHODS: dict[str, Callable[..., Method]] = {
    "etkf": jaxda.ETKF,
    "letkf": jaxda.LETKF,
    "enkf": jaxda.EnKF,
    "ensrf": jaxda.EnSRF,
    "seek": jaxda.SEEK,
    "adaptive-etkf": lambda **settings: jaxda.ETKF(adaptive=jaxda.Adaptive(), **settings),
    "adaptive-letkf": lambda **settings: jaxda.LETKF(adaptive=jaxda.Adaptive(), **settings),
    "enks": jaxda.EnKS,
    "ienks": jaxda.IEnKS,
    "climatology": jaxda.OptimalInterpolation,
    "oi": jaxda.OptimalInterpolation,
    "ekf": jaxda.KalmanFilter,
    "ks": jaxda.KalmanSmoother,
    "3dvar": jaxda.Var3D,
    "fgat": jaxda.FGAT,
    "4dvar": jaxda.Var4D,
    "incremental-4dvar": jaxda.IncrementalVar4D,
}

ALIASES: dict[str, str] = {
    "eakf": "ensrf",
    "serial": "ensrf",
    "optimalinterpolation": "oi",
    "kf": "ekf",
    "kalman": "ekf",
    "kalmanfilter": "ekf",
    "eks": "ks",
    "kalmansmoother": "ks",
    "var3d": "3dvar",
    "3d-var": "3dvar",
    "var4d": "4dvar",
    "4d-var": "4dvar",
    "incremental": "incremental-4dvar",
    "i4dvar": "incremental-4dvar",
    "incremental4dvar": "incremental-4dvar",
    "incrementalvar4d": "incremental-4dvar",
}


def configure(
    name: str, settings: Mapping[str, Any], experiment: Experiment
) -> tuple[Problem, Method]:
    """The method, and the problem as it is given to it.

    Settings are the method's arguments, except for these. `half_width` makes a Gaspari-Cohn taper,
    and `static` replaces the background's covariance by that multiple of the case's static one.
    Without `static`, `variance` makes it that multiple of the identity.
    With `climate`, every forecast is the case's climate.
    `relaxation` has the case draw its own members, and run them for that many steps first.
    `gauss_newton` chooses that minimiser.
    """
    arguments, problem = dict(settings), experiment.problem
    if (half_width := arguments.pop("half_width", None)) is not None:
        arguments["localization"] = GaspariCohn(half_width)
    scale, variance = arguments.pop("static", None), arguments.pop("variance", None)
    if scale is not None or variance is not None:
        b = Diagonal(variance=variance) if scale is None else scale * experiment.static_covariance
        background = Gaussian(problem.background.mean, b)
        problem = eqx.tree_at(lambda problem: problem.background, problem, background)
    if (steps := arguments.pop("relaxation", None)) is not None:
        assert experiment.ensemble is not None
        members = experiment.ensemble(arguments["members"], steps)
        problem = eqx.tree_at(lambda problem: problem.background, problem, members)
    if arguments.pop("gauss_newton", False):
        arguments["minimizer"] = jaxda.GaussNewton()
    if arguments.pop("climate", False):
        problem = _from_climate(problem, experiment.climate, observed=name != "climatology")
    return problem, METHODS[name](**arguments)


def _from_climate(problem: Problem, climate: Any, *, observed: bool) -> Problem:
    """The problem in which every forecast is the climate's mean, as the published OI has it."""
    model = jax.tree_util.Partial(_constant, jax.tree.map(jnp.asarray, climate))
    values = problem.observations.values
    replaced = (model, values if observed else jnp.full_like(values, jnp.nan))
    return eqx.tree_at(lambda p: (p.model, p.observations.values), problem, replaced)


def _constant(value: Any, state: Any, t: Any) -> Any:
    return value
