"""Many small ensemble transforms at once, by a Chebyshev recurrence with an error bound.

Places come in tiles. The places of a tile share one block Y of observed anomalies and differ only
in their weights w, so that A = I + Yᵀ diag(w) Y at each, and a product with A for the whole tile
is two dense matrix products. Each row x of a place's anomalies becomes

    (x · A⁻¹ Yᵀ diag(w) d) + A^(−1/2) x.

Axes: t tiles, P places in a tile, r rows at a place, U observations of a tile, N members.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxda.linalg.branching import replace_if
from jaxda.linalg.roots import safe_sqrt
from jaxda.linalg.transform import ensemble_transform


def transform_rows(
    x: Float[Array, "r N"], s: Float[Array, "U N"], d: Float[Array, " U"]
) -> Float[Array, "r N"]:
    """The update at one place, by factorisation, for S and d that are already weighted."""
    weights, inverse_root, _ = ensemble_transform(s, d)
    return (x @ weights)[:, None] + x @ inverse_root


@jax.custom_jvp
def transform_tiles(
    x: Float[Array, "t P r N"],
    y: Float[Array, "t U N"],
    d: Float[Array, "t U"],
    w: Float[Array, "t P U"],
) -> Float[Array, "t P r N"]:
    """The update at every place of a chunk of tiles.

    The degree of the recurrence follows from an upper bound on the chunk's eigenvalues. Where it
    would cost more than a factorisation, the chunk is factorised.
    """
    most = _break_even_degree(rows=x.shape[2], observations=y.shape[1], members=x.shape[3])
    if most < 8:
        return _factorise(x, y, d, w)
    bound = _eigenvalue_bound(y, w)
    degree = _sufficient_degree(bound)
    too_high = ~(degree <= most)
    turns = jnp.where(too_high, 0, jnp.ceil((degree - 1) / 2)).astype(int)
    updated = _recur(x, y, d, w, bound, turns, terms=most + 2)
    return replace_if(too_high, lambda: _factorise(x, y, d, w), updated)


@transform_tiles.defjvp
def _transform_tiles_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return jax.jvp(_factorise, primals, tangents)


def _factorise(x: Array, y: Array, d: Array, w: Array) -> Array:
    def place(x: Array, y: Array, d: Array, w: Array) -> Array:
        root = safe_sqrt(w)
        return transform_rows(x, root[:, None] * y, root * d)

    return jax.vmap(jax.vmap(place, in_axes=(0, None, None, 0)))(x, y, d, w)


def _break_even_degree(rows: int, observations: int, members: int) -> int:
    """The degree at which the two ways take about as long. It affects speed only."""
    # In units of one multiply-add of a dense product; `eigh` at these sizes is far from peak.
    factorisation = 30_000 + (1_200 + observations) * members**2
    one_degree = rows * (300 + 2 * observations * members)
    return min(256, factorisation // one_degree)


def _eigenvalue_bound(y: Array, w: Array) -> Array:
    """An upper bound on the eigenvalues of every Yᵀ diag(w) Y in the chunk."""
    if y.shape[1] > 8 * y.shape[2]:  # the trace, where the tighter Frobenius norm is too dear
        bounds = jnp.einsum("tpu,tu->tp", w, jnp.sum(y * y, axis=-1))
    else:
        gram = y @ y.mT
        bounds = jnp.sqrt(jnp.sum((w @ (gram * gram)) * w, axis=-1))
    return jnp.maximum(jnp.max(bounds), 1e-4)


def _sufficient_degree(bound: Array) -> Array:
    """The degree that leaves an error near round-off on eigenvalues in [1, κ], κ = 1 + bound.

    The series of both 1/λ and λ^(−1/2) have tails under 2ρ^(degree + 1), with
    ρ = (√κ − 1)/(√κ + 1). The mean's update multiplies that by at most √κ.
    """
    tolerance = jnp.finfo(bound.dtype).eps ** 0.8
    root = jnp.sqrt(1 + bound)
    return jnp.log(2 * root / tolerance) / jnp.log1p(2 * (root + 1) / bound) - 1


def _recur(x: Array, y: Array, d: Array, w: Array, bound: Array, turns: Array, terms: int) -> Array:
    """Sum both Chebyshev series to degree 2 × turns + 1."""
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    cosines = np.cos(np.outer(np.arange(terms), angles)) * 2 / terms
    cosines[0] /= 2
    nodes = 1 + bound * jnp.asarray((1 + np.cos(angles)) / 2, x.dtype)
    to_series = jnp.asarray(cosines, x.dtype)
    a, b = to_series @ lax.rsqrt(nodes), to_series @ (1 / nodes)

    tiles, places, rows, members = x.shape
    w = jnp.repeat(w, rows, axis=1)
    scaled, y_transposed = w * (4 / bound), y.mT

    def doubled(v: Array) -> Array:
        """2Ãv, where Ã is A with its spectrum mapped onto [−1, 1]."""
        return ((v @ y_transposed) * scaled) @ y - 2 * v

    def two_degrees(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        even, odd, root_x, inverse_x = carry
        even = doubled(odd) - even
        odd = doubled(even) - odd
        k = 2 * turn + 2
        return (
            even,
            odd,
            root_x + a[k] * even + a[k + 1] * odd,
            inverse_x + b[k] * even + b[k + 1] * odd,
        )

    even = x.reshape(tiles, places * rows, members)
    odd = doubled(even) / 2
    start = (even, odd, a[0] * even + a[1] * odd, b[0] * even + b[1] * odd)
    _, _, root_x, inverse_x = lax.fori_loop(0, turns, two_degrees, start)
    shift = jnp.sum(inverse_x * ((w * d[:, None, :]) @ y), axis=-1, keepdims=True)
    return (shift + root_x).reshape(x.shape)
