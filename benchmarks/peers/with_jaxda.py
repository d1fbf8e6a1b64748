"""jaxda, through the calls that a user makes, with their checks of the input and of the run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda import (
    ETKF,
    LETKF,
    Diagonal,
    Ensemble,
    GaspariCohn,
    Gaussian,
    IEnKS,
    KalmanFilter,
    KalmanSmoother,
    Observations,
    Points,
    Problem,
    Var4D,
    assimilate,
)
from jaxda.models import Lorenz96
from jaxda.models.ice import Flowline, Ice, IceSheet

from .tasks import DT, FORCING, Glacier, Linear, Outputs, Run, Twin

_KEPT = ("mean", "std", "forecast_mean", "forecast_std")


def etkf(twin: Twin) -> Run:
    return _ensemble(twin, ETKF)


def letkf(twin: Twin) -> Run:
    return _ensemble(twin, LETKF, localization=GaspariCohn(twin.half_width))


def ienks(twin: Twin) -> Run:
    limits = {"max_iterations": twin.iterations, "tolerance": twin.tolerance}
    return _ensemble(twin, IEnKS, lag=twin.lag, smooth=False, **limits)


def var4d(twin: Twin) -> Run:
    """With `rank=0`, because the baselines give no uncertainty either."""
    problem = _problem(twin, Gaussian(twin.members.mean(axis=0), Diagonal(variance=twin.variance)))
    method = Var4D(window=twin.lag, shift=1, tolerance=twin.tolerance, rank=0)

    def run() -> Outputs:
        result = assimilate(problem, method, keep=["mean"])
        evaluations = np.sum(np.asarray(result.diagnostics["evaluations"]))
        mean = np.asarray(result.mean)
        return twin.scores(mean=mean) | {"mean": mean, "evaluations": evaluations}

    return run


def ice_model(glacier: Glacier) -> IceSheet:
    material = Ice(rate_factor=glacier.rate_factor, viscosity=glacier.viscosity)
    line = Flowline(glacier.x, material, friction_exponent=glacier.friction_exponent)
    return IceSheet(line, mass_balance=glacier.mass_balance, substeps=glacier.substeps)


def ice(glacier: Glacier) -> Run:
    model = ice_model(glacier)
    members = {name: getattr(glacier, name) for name in ("thickness", "bed", "log_friction")}

    @jax.jit
    def forecast(model: IceSheet, members: dict[str, Array]) -> Array:
        return jax.vmap(lambda state: model.run(state, glacier.years)["thickness"])(members)

    return lambda: {"thickness": np.asarray(forecast(model, members))}


def kalman_filter(linear: Linear) -> Run:
    return _kalman(linear, KalmanFilter())


def kalman_smoother(linear: Linear) -> Run:
    return _kalman(linear, KalmanSmoother())


def _problem(twin: Twin, background: Any) -> Problem:
    cycles, size = twin.values.shape
    places, times = Points(np.arange(size), period=size), DT * twin.every * np.arange(1, cycles + 1)
    observations = Observations(times, twin.values, error=Diagonal(std=1.0), locations=places)
    model = Lorenz96(forcing=FORCING, dt=DT)
    return Problem(model, DT, background=background, observations=observations, locations=places)


def _ensemble(twin: Twin, kind: type, **settings: Any) -> Run:
    problem, key = _problem(twin, Ensemble(twin.members)), jax.random.key(0)
    method = kind(posterior_inflation=twin.inflation, rotation=twin.rotation, **settings)

    def run() -> Outputs:
        result = assimilate(problem, method, key=key, keep=_KEPT)
        outputs = twin.scores(**{name: getattr(result, name) for name in _KEPT})
        if "iterations" in result.diagnostics:
            outputs["iterations"] = np.sum(np.asarray(result.diagnostics["iterations"]))
        return outputs | {"members": np.asarray(result.final.members)}

    return run


class _Product(eqx.Module):
    matrix: Array

    def __call__(self, x: Array, t: Any = None) -> Array:
        return self.matrix @ x


def _kalman(linear: Linear, method: Any) -> Run:
    operator, error = _Product(jnp.asarray(linear.operator)), Diagonal(variance=linear.variance)
    problem = Problem(
        _Product(jnp.asarray(linear.model)),
        1.0,
        background=Gaussian(np.zeros(len(linear.model)), Diagonal(std=1.0)),
        observations=Observations(np.arange(len(linear.values)), linear.values, operator, error),
        model_error=Diagonal(variance=linear.model_variance),
    )

    def run() -> Outputs:
        result = assimilate(problem, method)
        names = ("mean", "std", "log_likelihood")
        return {name: np.asarray(getattr(result, name)) for name in names}

    return run
