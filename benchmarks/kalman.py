"""Time the Kalman filter and smoother against dynamax, on the same problems in one run.

dynamax comes with the `bench` extra. Both sides are compiled whole, and return the means, the
standard deviations and the log-likelihood; jaxda also returns its diagnostics and status.
"""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from _timing import warm_seconds
from jax import Array

import jaxda

SIZES = [(4, 2, 5000), (12, 6, 2000), (40, 20, 1000), (40, 40, 1000), (100, 50, 200)]


class Linear(eqx.Module):
    matrix: Array

    def __call__(self, x: Array, t: Any = None) -> Array:
        return self.matrix @ x


def make_problem(n: int, p: int, steps: int) -> jaxda.Problem:
    rng = np.random.default_rng(0)
    m = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    h = rng.normal(size=(p, n)) / n**0.5
    return jaxda.Problem(
        Linear(jnp.asarray(m)),
        1.0,
        background=jaxda.Gaussian(np.zeros(n), jaxda.Diagonal(std=1.0)),
        observations=jaxda.Observations(
            np.arange(steps),
            rng.normal(size=(steps, p)),
            Linear(jnp.asarray(h)),
            jaxda.Diagonal(variance=0.5),
        ),
        model_error=jaxda.Diagonal(variance=0.1),
    )


def with_dynamax(inference: Any, problem: jaxda.Problem, kind: str) -> Callable[[], Any]:
    observations = problem.observations
    parameters = inference.make_lgssm_params(
        problem.background.mean,
        problem.background.covariance.to_dense(),
        problem.model.matrix,
        problem.model_error.to_dense(),
        observations.operator.matrix,
        observations.error.to_dense(),
    )
    solve = inference.lgssm_filter if kind == "filtered" else inference.lgssm_smoother

    @jax.jit
    def run(parameters: Any, values: Array) -> tuple[Array, Array, Array]:
        posterior = solve(parameters, values)
        variances = jnp.diagonal(getattr(posterior, f"{kind}_covariances"), axis1=1, axis2=2)
        return getattr(posterior, f"{kind}_means"), jnp.sqrt(variances), posterior.marginal_loglik

    return lambda: run(parameters, observations.values)


def with_jaxda(problem: jaxda.Problem, method: Any) -> Callable[[], jaxda.Result]:
    run = jax.jit(lambda problem, method: jaxda.assimilate(problem, method, throw=False))
    return lambda: run(problem, method)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    try:
        from dynamax.linear_gaussian_ssm import inference
    except ImportError:
        print(
            'Skipped: dynamax is missing. Install it with pip install ".[bench]".', file=sys.stderr
        )
        return
    methods = {"filtered": jaxda.KalmanFilter(), "smoothed": jaxda.KalmanSmoother()}
    print(
        f"{'':10}{'n':>5}{'p':>5}{'jaxda µs/step':>15}{'dynamax':>9}{'ratio':>7}{'difference':>12}"
    )
    for n, p, steps in SIZES:
        problem = make_problem(n, p, steps)
        for kind, method in methods.items():
            ours, theirs = with_jaxda(problem, method), with_dynamax(inference, problem, kind)
            result, (mean, std, _) = ours(), theirs()
            difference = max(abs(result.mean - mean).max(), abs(result.std - std).max())
            mine, other = (1e6 * each / steps for each in warm_seconds(ours, theirs))
            print(
                f"{kind:10}{n:5}{p:5}{mine:15.1f}{other:9.1f}{mine / other:7.2f}{difference:12.0e}"
            )


if __name__ == "__main__":
    main()
