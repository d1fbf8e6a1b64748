"""The Kalman smoother: the filter, then one pass backwards."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxda.core.method import Report
from jaxda.core.system import System
from jaxda.linalg.roots import safe_sqrt
from jaxda.sequential.kalman import Estimate, KalmanFilter, linearise
from jaxda.sequential.kalman_roots import Link, compress


class KalmanSmoother(KalmanFilter):
    """The Rauch-Tung-Striebel smoother: `mean` and `std` use the observations of all times.

    It runs in square-root form and inverts no covariance. The forecasts, log-likelihood,
    diagnostics and `final` are the filter's. It stores three n × n matrices a cycle.

    Args:
        inflation: as for `KalmanFilter`. What it adds to Pᶠ counts as model error, which says
            nothing of earlier times.
    """

    _smooths: ClassVar[bool] = True

    def gather(self, system: System, workspace: Any, carry: Estimate, reports: Report) -> Report:
        analyses, links, inflations = reports.trail
        first = system.layout.flatten(system.background.mean)
        starts = jnp.concatenate([first[None], analyses.mean[:-1]])
        run = (self, system, reports.fields["forecast_mean"], starts)
        fixed = lax.stop_gradient((links, 1 / jnp.maximum(inflations, 1.0)))
        shift, variance = _smooth(analyses.root, fixed, run)
        smoothed = {"mean": system.dynamics.clip(analyses.mean + shift), "std": safe_sqrt(variance)}
        return reports._replace(fields=reports.fields | smoothed)


@eqx.filter_custom_jvp
def _smooth(roots: Array, links: tuple[Link, Array], run: Any) -> tuple[Array, Array]:
    """What later observations add to each analysis, and the variances that remain.

    Each link comes with the correlation that inflation left between its two ends.
    """

    def back(z: Estimate, cycle: Any) -> tuple[Estimate, tuple[Array, Array]]:
        root, (link, kept) = cycle
        scatter = compress(
            kept * z.root @ link.gain, kept * link.scatter, floor=jnp.sqrt(1 - kept**2)
        )
        earlier = Estimate(kept * (link.shift + z.mean @ link.gain), scatter)
        return earlier, (z.mean @ root, jnp.ones(n) @ (z.root @ root) ** 2)

    n = roots.shape[1]
    return lax.scan(back, Estimate(jnp.zeros(n), jnp.eye(n)), (roots, links), reverse=True)[1]


@_smooth.def_jvp
def _smooth_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The links have no derivative where P is singular. The adjoint form has one everywhere, but
    # it subtracts variances, so the values do not come from it.
    _, change = eqx.filter_jvp(_adjoint_form, primals[::2], tangents[::2])
    return _smooth(*primals), change


def _adjoint_form(roots: Array, run: tuple[Any, ...]) -> tuple[Array, Array]:
    """`_smooth` as Pᵃλ and the diagonal of Pᵃ − PᵃΛPᵃ (Bryson and Frazier; Bierman 1973)."""
    method, system, forecasts, starts = run
    n = roots.shape[1]

    def back(adjoint: tuple[Array, Array], each: tuple[Array, ...]) -> tuple[Any, Any]:
        (vector, matrix), (cycle, root, forecast, start) = adjoint, each
        batch, p = system.batch(cycle), root.T @ root
        smoothed = (p @ vector, jnp.diag(p) - jnp.sum((p @ matrix) * p, axis=1))

        _, h, d = linearise(batch, forecast)
        inflation = method._inflation(batch)
        m = jax.jacfwd(system.dynamics.forecast)(start, cycle)
        m *= jnp.where(inflation < 1, inflation, 1.0)
        closed_loop = m - p @ (h.T @ (h @ m))  # (I − KH)M
        vector = closed_loop.T @ (vector + d @ h)
        return (vector, closed_loop.T @ (matrix @ closed_loop + h.T @ (h @ m))), smoothed

    cycles = (jnp.arange(system.cycles), roots, forecasts, starts)
    return lax.scan(back, (jnp.zeros(n), jnp.zeros((n, n))), cycles, reverse=True)[1]
