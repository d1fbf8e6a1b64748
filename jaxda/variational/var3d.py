"""3D-Var: one variational analysis at each observation time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxda.core.beliefs import Gaussian
from jaxda.core.covariance.base import Covariance
from jaxda.core.covariance.matrices import LowRank
from jaxda.core.keys import Keys
from jaxda.core.method import Method, Report
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.status import Code, first_code, not_finite
from jaxda.core.system import System
from jaxda.errors import InputError
from jaxda.linalg.roots import safe_sqrt
from jaxda.variational.gauss_newton import GaussNewton, hessian_root, linearise
from jaxda.variational.minimizer import Minimizer

_MOST_ENTRIES = 200_000_000


class Var3D(Method):
    """Minimise J = ½‖x − xᵇ‖²_B⁻¹ + ½‖y − H(x)‖²_R⁻¹ at each time, for any smooth H.

    B is the background's covariance at every cycle, and may be singular: the control is v, with
    x = xᵇ + B^(1/2) v. The analysis covariance is the inverse of the Gauss-Newton Hessian, and
    the log-likelihood is Laplace's approximation; both are exact for a linear H.
    """

    minimizer: Minimizer

    def __init__(self, *, minimizer: Minimizer | None = None) -> None:
        self.minimizer = GaussNewton() if minimizer is None else minimizer
        if not isinstance(self.minimizer, Minimizer):
            raise InputError(f"`minimizer` must be one such as GaussNewton(), not {minimizer!r}.")

    def prepare(self, problem: Problem, schedule: Schedule) -> None:
        covariance = problem.background.covariance
        if covariance.size * covariance.noise_size > _MOST_ENTRIES:
            raise InputError(
                f"Var3D holds dense matrices, and a `background` with {covariance.size} unknowns "
                "is too large for that. Use a LowRank covariance, or the LETKF."
            )

    def start(self, system: System, prepared: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        b = system.background.covariance.factorise()
        return b, (system.layout.flatten(system.background.mean), jnp.zeros((b.size, b.noise_size)))

    def step(
        self, system: System, workspace: Covariance, carry: Any, cycle: Array, keys: Keys
    ) -> tuple[Any, Report]:
        b, batch = workspace, system.batch(cycle)
        forecast = system.dynamics.forecast(carry[0], cycle)

        def residual(v: Array) -> Array:
            return batch.error.whiten(batch.predict(forecast + b.sqrt(v)) - batch.values)

        v, progress = self.minimizer.minimize(residual, b.noise_size)
        analysis = forecast + b.sqrt(v)

        # With LLᵀ the Hessian in v, Pᵃ has the root B^(1/2) L⁻ᵀ.
        r, jacobian = linearise(residual, v)
        lower = hessian_root(jacobian)
        root = jax.vmap(b.sqrt, out_axes=1)(solve_triangular(lower, jnp.eye(len(v)), lower=True))
        log_determinant = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(lower))))

        fields = {
            "mean": analysis,
            "std": safe_sqrt(jnp.sum(root**2, axis=1)),
            "forecast_mean": forecast,
            "forecast_std": safe_sqrt(b.diagonal()),
        }
        code = first_code(
            (not_finite(forecast), Code.FORECAST_NOT_FINITE),
            (
                not_finite(analysis) | not_finite(batch.error.log_determinant()),
                Code.ANALYSIS_NOT_FINITE,
            ),
            otherwise=progress.code,
        )
        log_likelihood = batch.log_density(v @ v + r @ r, log_determinant)
        return (analysis, root), Report(fields, log_likelihood, code, progress.diagnostics())

    def finish(self, system: System, workspace: Any, carry: Any) -> Gaussian:
        return Gaussian(system.layout.unflatten(carry[0]), LowRank(carry[1]))
