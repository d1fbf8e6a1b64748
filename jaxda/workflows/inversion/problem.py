"""The inverse problem: the prior of its unknowns, and its observations."""

import jax.numpy as jnp
import numpy as np

from jaxda.core.beliefs import Gaussian
from jaxda.core.covariance.kernels import Matern
from jaxda.core.covariance.matrices import Diagonal
from jaxda.core.observations import Observations
from jaxda.core.places import Points
from jaxda.core.problem import Problem
from jaxda.models.ice.physics import Geometry, Ice, shallow_ice_speeds
from jaxda.workflows.inversion.grid import Grid
from jaxda.workflows.inversion.operator import Interpolation, SpeedOperator
from jaxda.workflows.inversion.settings import Settings
from jaxda.workflows.inversion.smoothing import Floats, smooth, windows
from jaxda.workflows.inversion.speeds import Speeds

# Lengths are in ice thicknesses.
_COUPLING_LENGTH = 3.0  # over which longitudinal stress spreads the driving stress
_PRIOR_LENGTH = 4.0
_TREND_LENGTH = 10.0  # of the smoothing that gives the prior's mean
_MOST_DEFORMATION = 0.8  # of the observed speed, in the prior's mean
_END_STD = 1.0  # of the logarithm of the sliding at each end
_LOG_ABOVE = 10.0  # errors: speeds above this are compared in their logarithms

# For each field that is not at every node: the nodes between knots, and its correlation length.
_KNOTS = {
    "log_deformation": (4, 8.0),
    "log_softness": (16, 30.0),
    "log_thickness": (10, 20.0),
    "surface": (3, 3.0),
}


def make_problem(grid: Grid, speeds: Speeds, settings: Settings) -> tuple[Problem, SpeedOperator]:
    """State the inversion as a single analysis."""
    size = grid.x.size
    stress = grid.smooth(grid.driving_stress, _COUPLING_LENGTH)
    _, top = shallow_ice_speeds(grid.thickness, np.maximum(stress, 0), settings.rate_factor)
    deformation = np.where(grid.afloat, 0, np.asarray(top, float))
    knots = {
        name: np.linspace(0, size - 1, size // every + 2).round().astype(int)
        for name, (every, _) in _KNOTS.items()
    }

    unit = _LOG_ABOVE * speeds.error
    operator = SpeedOperator(
        x=jnp.asarray(grid.x),
        measured=Geometry(*map(jnp.asarray, (grid.thickness, grid.surface, grid.grounded))),
        rate_factor=jnp.asarray(settings.rate_factor, float),
        friction_exponent=jnp.asarray(settings.friction_exponent, float),
        shallow_ice_speed=jnp.asarray(np.interp(grid.edges, grid.x, deformation)),
        from_knots={
            name: Interpolation.between(
                grid.x[i], grid.edges if name == "log_deformation" else grid.x
            )
            for name, i in knots.items()
        },
        to_edges=Interpolation.between(grid.x, grid.edges),
        to_observations=Interpolation.between(grid.edges, speeds.position),
        unit=jnp.asarray(unit),
        free_front=settings.shelf == "free",
    )
    error = Diagonal(std=speeds.error / np.hypot(np.nan_to_num(speeds.value), unit))
    values = np.arcsinh(speeds.value / unit)
    observations = Observations([0.0], values[None], operator=operator, error=error)
    background = _prior(grid, speeds, settings, stress, deformation, knots)
    return Problem(model=None, background=background, observations=observations), operator


def _prior(
    grid: Grid,
    speeds: Speeds,
    settings: Settings,
    stress: Floats,
    deformation: Floats,
    knots: dict[str, np.ndarray],
) -> Gaussian:
    seen = np.isfinite(speeds.value)
    log_speed = np.log(np.maximum(speeds.value, speeds.error)[seen])
    speed = np.exp(grid.smooth(np.interp(grid.x, speeds.position[seen], log_speed), 1))
    log_factor = _log_deformation_factor(grid, deformation / speed, settings)
    sliding = np.maximum(speed - np.exp(log_factor) * deformation, speed / 10)

    if settings.prior_length is None:
        along, length = grid.stretched, _PRIOR_LENGTH
    else:
        along, length = grid.x, settings.prior_length
    apart = along + grid.afloat * (along[-1] + 20 * length)  # the shelf's sides are not the bed
    mean = {
        "log_friction": _log_friction_trend(grid, stress, sliding, settings),
        "log_end_sliding": np.log(sliding[[0, -1]]),
    }
    covariance = {
        "log_friction": Matern(Points(apart), std=settings.prior_std, length=length),
        "log_end_sliding": Diagonal(std=_END_STD),
    }
    fields = {
        "log_deformation": (log_factor, settings.rate_factor_std),
        "log_softness": (0.0, settings.rate_factor_std),
        "log_thickness": (0.0, settings.thickness_error),
        "surface": (0.0, grid.surface_error),
    }
    for name, moments in fields.items():
        mean[name], std = (np.broadcast_to(m, grid.x.shape)[knots[name]] for m in moments)
        places = Points(grid.stretched[knots[name]])
        covariance[name] = Matern(places, std=std, length=_KNOTS[name][1])
    return Gaussian({name: jnp.asarray(value) for name, value in mean.items()}, covariance)


def _log_deformation_factor(grid: Grid, share: Floats, settings: Settings) -> Floats:
    """The prior's mean: no change, except where deformation alone would outrun the glacier."""
    if settings.rate_factor_std == 0:
        return np.zeros(share.size)
    excess = np.log1p((share / _MOST_DEFORMATION) ** 4) / 4
    return -np.maximum(grid.smooth(np.max(excess[windows(share.size, 13)], axis=1), 2), 0)


def _log_friction_trend(grid: Grid, stress: Floats, sliding: Floats, settings: Settings) -> Floats:
    """The prior's mean: the friction that balances the driving stress on the large scale."""
    trend = np.empty(grid.x.size)
    for run in np.split(np.arange(grid.x.size), np.flatnonzero(np.diff(grid.afloat)) + 1):
        x, width = grid.x[run], _TREND_LENGTH * grid.scale[run]
        load = np.maximum(stress[run], max(np.mean(np.abs(stress[run])) / 10, 100))
        balance = np.log(load) - np.log(sliding[run]) / settings.friction_exponent
        trend[run] = smooth(x, balance, x, width) if run.size > 1 else balance
    if settings.prior_friction is not None:
        trend[~grid.afloat] = np.log(settings.prior_friction)
    return trend
