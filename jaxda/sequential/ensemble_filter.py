"""The cycle that ensemble filters share: forecast, inflate, analyse, rotate."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxda.core.arrays import positive_number, whole_number
from jaxda.core.batch import Batch
from jaxda.core.beliefs import Ensemble, spread
from jaxda.core.keys import Keys
from jaxda.core.method import Method, Report
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.status import Code, first_code, not_finite
from jaxda.core.system import System
from jaxda.errors import InputError
from jaxda.linalg.transform import Transform, ensemble_transform
from jaxda.sequential.sampling import draw_members, rotate


class Forecast(NamedTuple):
    """An inflated forecast ensemble, and how it compares with one cycle's observations.

    With Y the observed anomalies, d the innovation, S = R^(−1/2) Y / √(N − 1) and A = I + SᵀS,
    `transform` holds A⁻¹Sᵀ R^(−1/2) d and A^(−1/2), for all the observations at once.
    """

    mean: Float[Array, " n"]
    anomalies: Float[Array, "N n"]
    observed_anomalies: Float[Array, "N p"]
    innovation: Float[Array, " p"]
    transform: Transform


class EnsembleFilter(Method):
    """A filter that carries an ensemble. A subclass gives `update`."""

    members: int | None = eqx.field(static=True)
    inflation: Float[Array, ""]
    rotation: bool = eqx.field(static=True)

    def __init__(
        self, members: int | None = None, *, inflation: ArrayLike = 1.0, rotation: bool = False
    ) -> None:
        self.members = None if members is None else whole_number(members, "members", 2)
        self.inflation = positive_number(inflation, "inflation")
        self.rotation = bool(rotation)

    @abc.abstractmethod
    def update(self, forecast: Forecast, batch: Batch, workspace: Any) -> Float[Array, "N n"]:
        """The analysis members."""

    def ensemble_size(self, problem: Problem) -> int:
        """The number of members, from `members=` or from the background."""
        if not isinstance(problem.background, Ensemble):
            if self.members is None:
                raise InputError(
                    f"{type(self).__name__} needs `members=` to draw from a Gaussian background."
                )
            return self.members
        if self.members not in (None, problem.background.size):
            raise InputError(
                f"`members` is {self.members}, but the background ensemble has "
                f"{problem.background.size}. Leave `members` out to use them all."
            )
        return problem.background.size

    def prepare(self, problem: Problem, schedule: Schedule) -> Any:
        self.ensemble_size(problem)

    def draws(self, problem: Problem) -> str | None:
        if not isinstance(problem.background, Ensemble):
            return "draw the members from the background"
        if problem.model_error is not None:
            return "draw the model error"
        return "draw the rotations" if self.rotation else None

    def start(self, system: System, prepared: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        if isinstance(system.background, Ensemble):
            return prepared, system.layout.flatten(system.background.members)
        assert self.members is not None
        return prepared, draw_members(system.background, self.members, key)

    def step(
        self, system: System, workspace: Any, carry: Array, cycle: Array, keys: Keys
    ) -> tuple[Array, Report]:
        batch, timeline = system.batch(cycle), system.dynamics.timeline
        observed_any = jnp.any(batch.present)  # if not, the cycle is a pure forecast
        members = system.dynamics.forecast_members(carry, cycle, keys.model)

        mean = jnp.mean(members, axis=0, keepdims=True)
        anomalies = jnp.where(observed_any, self.inflation, 1.0) * (members - mean)
        observed = jax.vmap(batch.predict)(mean + anomalies)
        observed_mean = jnp.mean(observed, axis=0, keepdims=True)
        y, d = observed - observed_mean, batch.values - observed_mean[0]

        s = jax.vmap(batch.error.whiten, out_axes=1)(y) / (len(members) - 1) ** 0.5
        white = batch.error.whiten(d)
        w, _, log_determinant = transform = ensemble_transform(s, white)
        misfit = jnp.sum((white - s @ w) ** 2) + w @ w  # dᵀ(HPHᵀ + R)⁻¹d, without cancellation

        analysis = self.update(Forecast(mean[0], anomalies, y, d, transform), batch, workspace)
        if self.rotation:
            analysis = rotate(analysis, timeline.key_at(keys.analysis, timeline.edges[cycle + 1]))
        analysis = jnp.where(observed_any, analysis, members)

        fields = {
            "mean": jnp.mean(analysis, axis=0),
            "std": spread(analysis),
            "forecast_mean": mean[0],
            "forecast_std": spread(anomalies),
            "members": analysis,
        }
        log_likelihood = batch.log_density(misfit, log_determinant)
        code = first_code(
            (not_finite(mean), Code.FORECAST_NOT_FINITE),
            (not_finite(observed_mean), Code.OPERATOR_NOT_FINITE),
            (not_finite(fields["mean"]) | jnp.isnan(log_likelihood), Code.ANALYSIS_NOT_FINITE),
        )
        return analysis, Report(fields, log_likelihood, code, {})

    def finish(self, system: System, workspace: Any, carry: Array) -> Ensemble:
        return Ensemble(system.layout.unflatten(carry))
