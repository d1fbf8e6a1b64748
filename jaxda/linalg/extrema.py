"""The larger or smaller of two values, for code that is differentiated.

JAX differentiates `jnp.maximum(a, b)` by asking which argument equals the result. XLA may compute
an argument twice, once with a fused multiply-add and once without. Then neither is equal, and the
derivative is silently zero. These compare the arguments with each other instead. NaN stays NaN,
and at a tie the derivative is that of the first argument.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def maximum(a: Array, b: ArrayLike) -> Array:
    return jnp.where((a < b) | jnp.isnan(b), b, a)


def minimum(a: Array, b: ArrayLike) -> Array:
    return jnp.where((a > b) | jnp.isnan(b), b, a)


def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    return minimum(maximum(x, lower), upper)
