"""One RK4 step of Lorenz-96 and its adjoint, as stencils on a ring with a halo.

Slices of a padded array vectorise where `jnp.roll` does not, but their automatic transposes are
sums of paddings that cost ten forward steps. Hence the adjoint is written out. It recomputes the
stages, so reverse mode stores one state a step. Each stencil uses up two entries on either side.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxda.linalg.transpose import add_product

_LONGEST_SHORT_RING = 128


def tendency(x: Float[Array, " n"], forcing: Array) -> Float[Array, " n"]:
    """dx/dt. The forcing is one number, or n."""
    return _tendency(_wrap(x, 2), forcing)


def _step(x: Float[Array, " n"], forcing: Array, dt: float) -> Float[Array, " n"]:
    stages = _stages(_wrap(x, 8), _wrap(forcing, 8), dt, lambda stage: stage)
    first, second, third = (_middle(stage, len(x)) - x for stage in stages[1:])
    return x + ((first + 2 * second + third) / 3 + dt / 6 * _tendency(stages[3], forcing))


_differentiable_step = jax.custom_jvp(_step, nondiff_argnums=(2,))
step = jax.jit(_differentiable_step, static_argnums=2)


@_differentiable_step.defjvp
def _step_jvp(
    dt: float, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    def change(both: Array) -> Array:
        dx, df = jnp.split(both, [len(primals[0])])
        directions = (dx, df.reshape(primals[1].shape))
        return jax.jvp(functools.partial(_step, dt=dt), primals, directions)[1] - dx

    both = jnp.concatenate([tangents[0], tangents[1].ravel()])
    tangent = add_product(tangents[0], change, functools.partial(_adjoint, *primals, dt), both)
    return _differentiable_step(*primals, dt), tangent


def _adjoint(x: Array, forcing: Array, dt: float, weights: Array) -> Array:
    """The gradient of weights · (step(x) − x) with respect to x, then to the forcing."""
    # A short ring pays for each kernel launched, so one wide halo serves all the stages. On a long
    # one XLA would then repeat work inside its fused kernels, so each stage is wrapped afresh.
    n = len(x)
    short = n <= _LONGEST_SHORT_RING

    def renew(values: Array) -> Array:
        return lax.optimization_barrier(values) if short else _wrap(values, 2)

    state_halo, weights_halo = (14, 8) if short else (2, 2)
    stages = _stages(_wrap(x, state_halo), _wrap(forcing, state_halo), dt, renew)
    pull = weights = _wrap(weights, weights_halo)
    to_state, to_forcing = jnp.zeros_like(x), _middle(pull, n)
    for stage, share, reach in ((3, 2, dt), (2, 2, dt / 2), (1, 1, dt / 2)):
        back = _transposed_tendency(stages[stage], pull)
        pull = renew(share * _middle(weights, len(back)) + reach * back)
        to_state, to_forcing = to_state + _middle(back, n), to_forcing + _middle(pull, n)
    to_state += _transposed_tendency(stages[0], pull)
    to_forcing = to_forcing if forcing.ndim else jnp.sum(to_forcing, keepdims=True)
    return jnp.concatenate([dt / 6 * to_state, dt / 6 * to_forcing])


def _stages(x: Array, forcing: Array, dt: float, renew: Callable[[Array], Array]) -> list[Array]:
    """The four states at which RK4 takes the tendency."""
    stages = [x]
    for reach in (dt / 2, dt / 2, dt):
        rate = _tendency(stages[-1], forcing)
        stages.append(renew(_middle(x, len(rate)) + reach * rate))
    return stages


def _tendency(padded: Array, forcing: Array) -> Array:
    size = len(padded) - 4
    x = functools.partial(_middle, padded, size)
    return (x(1) - x(-2)) * x(-1) - x(0) + _middle(forcing, size)


def _transposed_tendency(padded: Array, weights: Array) -> Array:
    x, w = (functools.partial(_middle, each, len(weights) - 4) for each in (padded, weights))
    return w(-1) * x(-2) - w(2) * x(1) + w(1) * (x(2) - x(-1)) - w(0)


def _middle(padded: Array, size: int, shift: int = 0) -> Array:
    if padded.ndim == 0:
        return padded
    start = (len(padded) - size) // 2 + shift
    return lax.slice_in_dim(padded, start, start + size)


def _wrap(x: Array, halo: int) -> Array:
    if x.ndim == 0:
        return x
    if halo > len(x):
        return jnp.pad(x, halo, mode="wrap")
    # XLA copies the pieces of a one-row matrix, but fuses those of a vector into loops that do not
    # vectorise. The barriers keep the extra axis in place.
    row = lax.optimization_barrier(x[None])
    return lax.optimization_barrier(jnp.concatenate([row[:, -halo:], row, row[:, :halo]], 1))[0]
