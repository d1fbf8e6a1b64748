"""The Kalman filter, extended by automatic differentiation where the problem is nonlinear."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxda.core.arrays import positive_number
from jaxda.core.batch import Batch
from jaxda.core.beliefs import Gaussian
from jaxda.core.covariance.matrices import LowRank
from jaxda.core.dynamics import Dynamics
from jaxda.core.keys import Keys
from jaxda.core.method import Method, Report
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.system import System
from jaxda.errors import InputError
from jaxda.sequential.analysis import Fit, dense_root, report_analysis, root_std, whiten_columns
from jaxda.sequential.kalman_roots import Spread, compress, update

_MOST_UNKNOWNS = 10_000


class Estimate(NamedTuple):
    """A mean, and a root U of its error's covariance UᵀU."""

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]


class KalmanFilter(Method):
    """The Kalman filter in square-root form, so that P stays symmetric and non-negative.

    A nonlinear model or operator is linearised about the estimate. B and Q may be singular, and
    an `Ensemble` background stands for its mean and covariance.

    Args:
        inflation: multiplies the forecast anomalies before each analysis, so Pᶠ by its square.
    """

    inflation: Float[Array, ""]
    _smooths: ClassVar[bool] = False

    def __init__(self, *, inflation: ArrayLike = 1.0) -> None:
        self.inflation = positive_number(inflation, "inflation")

    def prepare(self, problem: Problem, schedule: Schedule) -> None:
        if (size := problem.background.layout.size) > _MOST_UNKNOWNS:
            raise InputError(
                f"{type(self).__name__} holds n × n matrices, and a `background` with {size} "
                "unknowns is too large for that. Use an ensemble filter or OptimalInterpolation."
            )

    def start(self, system: System, prepared: Any, key: PRNGKeyArray) -> tuple[Any, Estimate]:
        background, q = system.background, system.dynamics.error
        q_root = jnp.zeros((0, system.layout.size)) if q is None else dense_root(q).T
        root = compress(dense_root(background.covariance.factorise()).T)
        return (q_root, q_root.T @ q_root), Estimate(system.layout.flatten(background.mean), root)

    def step(
        self, system: System, workspace: Any, carry: Estimate, cycle: Array, keys: Keys
    ) -> tuple[Estimate, Report]:
        batch = system.batch(cycle)
        forecast, spread = _forecast(system.dynamics, *workspace, carry, cycle)
        spread = spread._replace(factor=self._inflation(batch))
        predicted, h, d = linearise(batch, forecast)
        change = update(spread, h, d, self._smooths)
        analysis = Estimate(system.dynamics.clip(forecast + change.increment), change.root)

        fields = {
            "mean": analysis.mean,
            "std": root_std(analysis.root.T),
            "forecast_mean": forecast,
            "forecast_std": root_std(spread.root.T),
        }
        fit = Fit(change.misfit, change.log_determinant, change.dfs)
        report = report_analysis(batch, fields, predicted, fit)
        trail = (analysis, change.link, spread.factor) if self._smooths else None
        return analysis, report._replace(trail=trail)

    def finish(self, system: System, workspace: Any, carry: Estimate) -> Gaussian:
        return Gaussian(system.layout.unflatten(carry.mean), LowRank(carry.root.T))

    def _inflation(self, batch: Batch) -> Array:
        """A cycle with no observation is a pure forecast."""
        return jnp.where(jnp.any(batch.present), self.inflation, 1.0)


def linearise(
    batch: Batch, x: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Float[Array, "p n"], Float[Array, " p"]]:
    """H(x), and the Jacobian and the innovation there, each multiplied by R^(−1/2)."""
    predicted, tangent = jax.linearize(batch.predict, x)
    h = whiten_columns(batch.error, jax.vmap(tangent, 1, 1)(jnp.eye(len(x))))
    return predicted, h, batch.error.whiten(batch.values - predicted)


def _forecast(
    dynamics: Dynamics, q_root: Array, q: Array, analysis: Estimate, cycle: Array
) -> tuple[Array, Spread]:
    """xᶠ and Pᶠ, with Q added at every step."""
    timeline = dynamics.timeline
    accumulates = q_root.size > 0 and timeline.block * timeline.most_blocks > 1

    def advance(state: tuple[Array, Array, Any], step: Array) -> tuple[Array, Array, Any]:
        x, root, noise = state
        x, tangent = jax.linearize(lambda x: dynamics.step(x, step), x)
        noise = compress(jax.vmap(tangent)(noise), q_root) if accumulates else None
        return x, jax.vmap(tangent)(root), noise

    no_noise = jnp.zeros_like(analysis.root) if accumulates else None
    x, root, noise = timeline.run(advance, (*analysis, no_noise), cycle)
    if accumulates:
        return x, Spread(root, noise, noise.T @ noise, jnp.ones(()))
    if not timeline.uniform or not timeline.block:  # the first cycle may take no step
        steps = (timeline.edges[cycle + 1] > timeline.edges[cycle]).astype(float)
        q_root, q = steps * q_root, steps * q
    return x, Spread(root, q_root, q, jnp.ones(()))
