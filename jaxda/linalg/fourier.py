"""Real FFTs over the last axes of an array, safe beside a matrix factorisation.

On a CPU, XLA hands LAPACK's column-major layout on to a neighbouring FFT, which then fails at run
time. A reshape that it may not remove stops the layout from spreading.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def to_spectrum(field: Array, shape: tuple[int, ...]) -> Array:
    """`rfftn` of the field, padded with zeros to `shape`."""
    return jnp.fft.rfftn(_row_major(field), shape, range(-len(shape), 0))


def to_field(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `to_spectrum`."""
    return _row_major(jnp.fft.irfftn(spectrum, shape, range(-len(shape), 0)))


def _row_major(x: Array) -> Array:
    return lax.optimization_barrier(x[None])[0]
