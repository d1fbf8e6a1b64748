"""Functions of A = I + SᵀS: the mathematics of an ensemble transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxda.linalg.branching import replace_if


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


def _by_eigenvalues(s: Array, d: Array) -> Transform:
    gamma, v = jnp.linalg.eigh(s.T @ s, symmetrize_input=False)
    gamma = jnp.maximum(gamma, 0.0)
    return Transform(
        weights=v @ ((d @ s @ v) / (1 + gamma)),
        inverse_root=(v * lax.rsqrt(1 + gamma)[None, :]) @ v.T,
        log_determinant=jnp.sum(jnp.log1p(gamma)),
    )


def _by_singular_values(s: Array, d: Array) -> Transform:
    u, sigma, vt = jnp.linalg.svd(s, full_matrices=False)
    gamma = sigma**2
    shrink = lax.rsqrt(1 + gamma) - 1
    return Transform(
        weights=((d @ u) * sigma / (1 + gamma)) @ vt,
        inverse_root=jnp.eye(s.shape[1], dtype=s.dtype) + (vt.T * shrink[None, :]) @ vt,
        log_determinant=jnp.sum(jnp.log1p(gamma)),
    )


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
    values, v = jnp.linalg.eigh(lax.stop_gradient(t))
    sums = jnp.maximum(values[:, None] + values[None, :], jnp.finfo(t.dtype).eps)
    return lax.custom_linear_solve(
        lambda x: t @ x + x @ t,
        c,
        lambda _, rhs: v @ ((v.T @ rhs @ v) / sums) @ v.T,
        symmetric=True,
    )
