"""The array algebra of the square-root Kalman filter (Kailath, Sayed and Hassibi 2000, ch. 12).

Roots are kept by rows, P = UᵀU, which is the order in which LAPACK leaves them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxda.linalg.branching import replace_if

_LARGEST_ALWAYS_QR = 12  # below this, the branch costs more than Cholesky saves


class Spread(NamedTuple):
    """Pᶠ = `factor`² (FᵀF + NᵀN). F is the last analysis's root, carried forward by the model.

    N is the model error's root. NᵀN comes with it, since it is often the same at every cycle.
    """

    carried: Float[Array, "n n"]
    noise: Float[Array, "q n"]
    noise_covariance: Float[Array, "n n"]
    factor: Float[Array, ""]

    @property
    def root(self) -> Float[Array, "n+q n"]:
        return self.factor * jnp.concatenate([self.carried, self.noise])


class Link(NamedTuple):
    """How one analysis bears on the one before.

    Write each as its mean plus z @ root. Given the later z, the earlier has the mean
    `shift` + z @ `gain`, and a covariance with the root `scatter`.
    """

    shift: Float[Array, " n"]
    gain: Float[Array, "n n"]
    scatter: Float[Array, "n n"]


class Update(NamedTuple):
    """xᵃ − xᶠ, a root of Pᵃ, and with C = HPHᵀ + R: dᵀC⁻¹d, ln|C| − ln|R| and trace HK."""

    increment: Float[Array, " n"]
    root: Float[Array, "n n"]
    misfit: Float[Array, ""]
    log_determinant: Float[Array, ""]
    dfs: Float[Array, ""]
    link: Link | None


def update(spread: Spread, h: Float[Array, "p n"], d: Float[Array, " p"], linked: bool) -> Update:
    """The analysis, for H and d already multiplied by R^(−1/2). A smoother's is `linked`."""
    n = h.shape[1]
    if len(d) > 2 * n:
        # Only HᵀH, Hᵀd and dᵀd matter, and n + 1 observations can have the same.
        few = compress(jnp.column_stack([h, d]))
        h, d = few[:, :n], few[:, n]
    p = len(d)
    joint = _joint_root(h, spread, linked)
    state, earlier = slice(p, p + n), slice(p + n, None)
    white = solve_triangular(joint[:p, :p].T, d, lower=True)
    shifts = (white @ joint[:p])[p:]
    root = joint[state, state]
    return Update(
        increment=shifts[:n],
        root=root,
        misfit=white @ white,
        log_determinant=2 * jnp.sum(jnp.log(jnp.abs(_diagonal(joint)[:p]))),
        dfs=_squared_norm(root @ h.T),
        link=Link(shifts[n:], joint[state, earlier], joint[earlier, earlier]) if linked else None,
    )


def compress(*parts: Float[Array, "_ n"], floor: Array | None = None) -> Float[Array, "n n"]:
    """A square U with UᵀU = Σ partᵀpart + `floor`² I.

    Its derivative is right for whatever depends only on UᵀU.
    """
    rows, n = sum(map(len, parts)), parts[0].shape[1]
    if rows <= n and floor is None:
        return jnp.concatenate([*parts, jnp.zeros((n - rows, n))])
    first, rest = parts[0], jnp.concatenate([jnp.zeros((0, n)), *parts[1:]])
    gram = rest.T @ rest
    if floor is not None:
        rest, gram = jnp.concatenate([rest, floor * jnp.eye(n)]), gram + floor**2 * jnp.eye(n)
    return _joint_root(jnp.zeros((0, n)), Spread(first, rest, gram, jnp.ones(())), False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _joint_root(h: Array, spread: Spread, linked: bool) -> Array:
    """An upper-triangular root of AᵀA, for the A of `_array`.

    Cholesky's method on AᵀA is several times faster than QR on A, but loses twice the digits. Its
    pivots show how many, and QR takes over where that would matter.
    """
    p, n = h.shape

    def by_qr() -> Array:
        # With the largest rows first, the small ones keep their digits (Powell and Reid 1969).
        array = _array(h, spread, linked)
        return jnp.linalg.qr(array[jnp.argsort(-(array**2 @ jnp.ones(array.shape[1])))], mode="r")

    if p + n * (1 + linked) <= _LARGEST_ALWAYS_QR:
        return by_qr()
    f, _, noise_covariance, factor = spread
    gram = factor**2 * (f.T @ f + noise_covariance)
    if linked:
        gram = jnp.block([[gram, factor * f.T], [factor * f, jnp.eye(n)]])
    if p:
        cross = h @ gram[:n]
        top = jnp.concatenate([jnp.eye(p) + cross[:, :n] @ h.T, cross], axis=1)
        gram = jnp.concatenate([top, jnp.pad(gram, [(0, 0), (p, 0)])])  # one triangle is read
    root = lax.linalg.cholesky(gram.T, symmetrize_input=False).T
    accurate = jnp.all(_diagonal(root) ** 2 > jnp.finfo(f.dtype).eps ** 0.3 * _diagonal(gram))
    return replace_if(~accurate, by_qr, root)


def _array(h: Array, spread: Spread, linked: bool) -> Array:
    """The innovation, the state and, if `linked`, the earlier z. Each row is an independent error.

    R's rows come last: QR then keeps their digits beside a far larger P.
    """
    (p, n), w = h.shape, spread.root
    top = jnp.concatenate([w @ h.T, w, jnp.eye(len(w), n * linked)], axis=1)
    size = top.shape[1]
    return jnp.concatenate([top, jnp.eye(p, size), jnp.zeros((max(0, size - len(w) - p), size))])


@_joint_root.defjvp
def _joint_root_jvp(
    linked: bool, primals: tuple[Array, Spread], tangents: tuple[Array, Spread]
) -> tuple[Array, Array]:
    # With A = ΘU, the change Θᵀ dA gives UᵀU the change of AᵀA, at any rank. So does adding ΩU for
    # a skew Ω, which keeps the innovation's columns triangular. Their block is always invertible.
    p = len(primals[0])
    array, change = jax.jvp(functools.partial(_array, linked=linked), primals, tangents)
    theta, root = jnp.linalg.qr(array)
    change = theta.T @ change
    excess = jnp.triu(solve_triangular(root[:p, :p].T, change[:, :p].T, lower=True), 1)
    excess = jnp.pad(excess, [(0, len(root) - p), (0, 0)])
    return root, change + (excess - excess.T) @ root


def _diagonal(matrix: Array) -> Array:
    return matrix.ravel()[:: len(matrix) + 1]  # a slice, where `jnp.diag` is a slower gather


def _squared_norm(matrix: Array) -> Array:
    return jnp.vdot(matrix, matrix)
