"""A tridiagonal solve with derivatives of every order."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxda.errors import InputError


def solve_tridiagonal(
    lower: Float[ArrayLike, " n-1"],
    diagonal: Float[ArrayLike, " n"],
    upper: Float[ArrayLike, " n-1"],
    rhs: Float[ArrayLike, " n"],
) -> Float[Array, " n"]:
    """Solve `lower[i-1] x[i-1] + diagonal[i] x[i] + upper[i] x[i+1] = rhs[i]` for `x`.

    There is no pivoting, so the matrix should be diagonally dominant or symmetric positive
    definite. Use `jax.vmap` for several matrices or right-hand sides. The solution is
    differentiated, never the elimination: a tangent or an adjoint costs one more solve.
    """
    arrays = [jnp.asarray(array) for array in (lower, diagonal, upper, rhs)]
    _check_shapes(*arrays)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays, float)
    return _solve(*(array.astype(dtype) for array in arrays))


def _check_shapes(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> None:
    if diagonal.ndim != 1 or diagonal.size == 0:
        raise InputError(
            f"diagonal must have shape (n,) with n ≥ 1, not {diagonal.shape}; "
            "use jax.vmap to solve several systems"
        )
    n = diagonal.size
    for name, array, size in (("lower", lower, n - 1), ("upper", upper, n - 1), ("rhs", rhs, n)):
        if array.shape != (size,):
            raise InputError(
                f"{name} must have shape ({size},) for a diagonal of {n}, not {array.shape}"
            )


@jax.jit
def _solve(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    def multiply(x: Array) -> Array:
        return jnp.pad(lower * x[:-1], (1, 0)) + diagonal * x + jnp.pad(upper * x[1:], (0, 1))

    def solve(below: Array, above: Array, b: Array) -> Array:
        rows = jnp.pad(below, (1, 0)), diagonal, jnp.pad(above, (0, 1)), b
        return lax.platform_dependent(*rows, cpu=_thomas, default=_cyclic_reduction)

    return lax.custom_linear_solve(
        multiply,
        rhs,
        solve=lambda _, b: solve(lower, upper, b),
        transpose_solve=lambda _, b: solve(upper, lower, b),
    )


def _thomas(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Eliminate and substitute back in rows `a x[i-1] + b x[i] + c x[i+1] = d`: least work."""

    def eliminate(previous: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        a, b, c, d = row
        pivot = b - a * previous[0]
        reduced = c / pivot, (d - a * previous[1]) / pivot
        return reduced, reduced

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - row[0] * following
        return x, x

    zero = jnp.zeros_like(d[0])
    reduced: tuple[Array, Array] = lax.scan(eliminate, (zero, zero), (a, b, c, d))[1]
    return lax.scan(substitute, zero, reduced, reverse=True)[1]


def _cyclic_reduction(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Parallel cyclic reduction of the same rows: log₂ n wide steps, which suit an accelerator.

    Each step doubles the distance to the unknowns that a row couples. The coefficients that
    would reach past an end are zero, so the rows that `roll` wraps round have no effect.
    """
    for level in range((b.size - 1).bit_length()):
        a, c, d = a / b, c / b, d / b
        a_before, c_before, d_before = (jnp.roll(v, 2**level) for v in (a, c, d))
        a_after, c_after, d_after = (jnp.roll(v, -(2**level)) for v in (a, c, d))
        b = 1 - a * c_before - c * a_after
        d = d - a * d_before - c * d_after
        a, c = -a * a_before, -c * c_after
    return d / b
