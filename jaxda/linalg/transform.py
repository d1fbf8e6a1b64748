"""Functions of A = I + SᵀS: the mathematics of an ensemble transform."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxda.linalg.batching import unbatched
from jaxda.linalg.branching import replace_if
from jaxda.linalg.sharding import device_count, map_split, padded, split

_BLOCK_NUMBERS = 50_000


class Transform(NamedTuple):
    """A⁻¹Sᵀd, the symmetric A^(−1/2), and ln|A|."""

    weights: Float[Array, " N"]
    inverse_root: Float[Array, "N N"]
    log_determinant: Float[Array, ""]


@jax.custom_jvp
def ensemble_transform(s: Float[Array, "p N"], d: Float[Array, " p"]) -> Transform:
    """Solve the ensemble-space problem for S and d, at any conditioning.

    Derivatives of every order are finite at repeated eigenvalues, where those of `eigh` are not.
    Input that is not finite gives NaN.
    """
    trace = jnp.sum(s * s)
    finite = jnp.isfinite(trace)
    s = jnp.where(finite, s, 0.0)  # LAPACK may never return from an infinite entry
    if s.shape[0] < s.shape[1]:
        transform = _by_singular_values(s, d)
    else:
        # Forming SᵀS costs eps × its norm; the slower SVD costs only eps × the root of that.
        squaring_loses = finite & (trace > jnp.finfo(s.dtype).eps ** -0.3)
        transform = replace_if(
            squaring_loses, lambda: _by_singular_values(s, d), _by_eigenvalues(s, d)
        )
    return jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), transform)


def thin_svd(s: Array) -> tuple[Array, Array, Array]:
    return unbatched(partial(jnp.linalg.svd, full_matrices=False), s)


def _by_eigenvalues(s: Array, d: Array) -> Transform:
    gamma, v = unbatched(partial(jnp.linalg.eigh, symmetrize_input=False), s.T @ s)
    gamma = jnp.maximum(gamma, 0.0)
    return Transform(
        weights=v @ ((d @ s @ v) / (1 + gamma)),
        inverse_root=(v * lax.rsqrt(1 + gamma)[None, :]) @ v.T,
        log_determinant=jnp.sum(jnp.log1p(gamma)),
    )


def _by_singular_values(s: Array, d: Array) -> Transform:
    s, d = _shortened(s, d)
    u, sigma, vt = thin_svd(s)
    gamma = sigma**2
    shrink = lax.rsqrt(1 + gamma) - 1
    return Transform(
        weights=((d @ u) * sigma / (1 + gamma)) @ vt,
        inverse_root=jnp.eye(s.shape[1], dtype=s.dtype) + (vt.T * shrink[None, :]) @ vt,
        log_determinant=jnp.sum(jnp.log1p(gamma)),
    )


def _shortened(s: Array, d: Array) -> tuple[Array, Array]:
    """Fewer rows with the same SᵀS and Sᵀd, by QR of one cache-sized block after another."""
    (rows, columns), devices = s.shape, device_count()
    share = -(-rows // devices)
    block = min(share, max(_BLOCK_NUMBERS // columns, 8 * columns))
    if rows <= max(block, columns + 1):
        return s, d

    def reduce(s: Array, d: Array) -> Array:
        def absorb(turn: Array, r: Array) -> Array:
            first = jnp.minimum(turn * block, share - block)
            new = jnp.column_stack([lax.dynamic_slice_in_dim(x[0], first, block) for x in (s, d)])
            unseen = first + jnp.arange(block) >= turn * block
            return unbatched(
                partial(jnp.linalg.qr, mode="r"),
                jnp.vstack([r, jnp.where(unseen[:, None], new, 0.0)]),
            )

        empty = jnp.zeros((columns + 1, columns + 1), s.dtype)
        return lax.fori_loop(0, -(-share // block), absorb, empty)[None]

    s, d = (padded(x, 0).reshape(devices, share, *x.shape[1:]) for x in (s, d))
    r = split(map_split(reduce, s, d), None).reshape(-1, columns + 1)
    return r[:, :-1], r[:, -1]


@ensemble_transform.defjvp
def _transform_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Transform, Transform]:
    (s, d), (s_dot, d_dot) = primals, tangents
    transform = ensemble_transform(s, d)
    w, root, _ = transform
    inverse = root @ root
    gain = s @ inverse
    half = gain.T @ (s_dot @ inverse)  # A⁻¹ changes by −(half + halfᵀ)
    return transform, Transform(
        weights=inverse @ ((d - s @ w) @ s_dot) + (d_dot - s_dot @ w) @ gain,
        inverse_root=_solve_sylvester(root, -(half + half.T)),
        log_determinant=2 * jnp.sum(gain * s_dot),
    )


def _solve_sylvester(t: Array, c: Array) -> Array:
    """X with TX + XT = C, for a positive definite T. The eigenvectors are never differentiated."""
    values, v = unbatched(jnp.linalg.eigh, lax.stop_gradient(t))
    sums = jnp.maximum(values[:, None] + values[None, :], jnp.finfo(t.dtype).eps)
    return lax.custom_linear_solve(
        lambda x: t @ x + x @ t,
        c,
        lambda _, rhs: v @ ((v.T @ rhs @ v) / sums) @ v.T,
        symmetric=True,
    )
