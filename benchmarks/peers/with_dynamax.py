"""dynamax's Kalman filter and smoother, compiled whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from jax import Array

from .tasks import Linear, Run


def kalman_filter(linear: Linear) -> Run:
    return _run(linear, inference.lgssm_filter, "filtered")


def kalman_smoother(linear: Linear) -> Run:
    return _run(linear, inference.lgssm_smoother, "smoothed")


def _run(linear: Linear, solve: Callable[..., Any], kind: str) -> Run:
    observed, size = linear.operator.shape
    values = jnp.asarray(linear.values)
    parameters = inference.make_lgssm_params(
        jnp.zeros(size),
        jnp.eye(size),
        jnp.asarray(linear.model),
        linear.model_variance * jnp.eye(size),
        jnp.asarray(linear.operator),
        linear.variance * jnp.eye(observed),
    )

    @jax.jit
    def run(parameters: Any, values: Array) -> dict[str, Array]:
        posterior = solve(parameters, values)
        variances = jnp.diagonal(getattr(posterior, f"{kind}_covariances"), axis1=1, axis2=2)
        return {
            "mean": getattr(posterior, f"{kind}_means"),
            "std": jnp.sqrt(variances),
            "log_likelihood": posterior.marginal_loglik,
        }

    return lambda: jax.tree.map(np.asarray, run(parameters, values))
