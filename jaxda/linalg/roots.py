"""Square roots that stay finite, with their derivatives, where the argument is singular."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_LARGEST_JITTER = 1e-3


def safe_sqrt(x: Array) -> Array:
    """`sqrt(x)`, with the derivative at zero taken as zero. NaN stays NaN."""
    zero = x == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def semidefinite_cholesky(
    matrix: Float[Array, "n n"],
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """A lower-triangular root of a positive semi-definite matrix, and whether it is invertible.

    The factorisation is of the correlations, so the variables' units do not matter. A singular
    matrix has its diagonal raised by the smallest multiple of round-off that lets it through,
    and is then scaled back to its own variances.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    round_off = len(matrix) * jnp.finfo(matrix.dtype).eps
    std = safe_sqrt(jnp.diag(matrix))
    scale = jnp.where(std == 0, 1.0, std)
    correlation = jnp.where(identity == 1, 1.0, matrix / jnp.outer(scale, scale))
    fixed = lax.stop_gradient(correlation)

    def fails(jitter: Array) -> Array:
        pivots = jnp.diag(jnp.linalg.cholesky(fixed + jitter * identity))
        return ~jnp.all(pivots**2 > round_off) & (jitter < _LARGEST_JITTER)

    jitter = lax.while_loop(
        fails, lambda jitter: jnp.maximum(10 * jitter, 4 * round_off), jnp.zeros((), matrix.dtype)
    )
    root = std[:, None] * jnp.linalg.cholesky((correlation + jitter * identity) / (1 + jitter))
    return root, (jitter == 0) & jnp.all(std > 0)
