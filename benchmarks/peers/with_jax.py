"""Plain JAX: each method as one jitted `scan`, with `eigh`, `grad` and optax's L-BFGS."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .tasks import Outputs, Run, Twin
from .textbook import Textbook


def _ensemble(method: str, twin: Twin) -> Run:
    book = Textbook(twin, jnp, lax.scan, lax.while_loop)
    inputs = jnp.asarray(twin.members), jnp.asarray(twin.values), jax.random.key(0)

    @jax.jit
    def run(members: Array, values: Array, key: Array) -> tuple:
        return getattr(book, method)(members, values, jax.random.normal(key, book.noise_shape()))

    return lambda: book.outputs(*run(*inputs))


etkf, letkf, ienks = (partial(_ensemble, method) for method in ("etkf", "letkf", "ienks"))


def var4d(twin: Twin) -> Run:
    book, solver = Textbook(twin, jnp, lax.scan, lax.while_loop), optax.lbfgs(memory_size=20)

    def cycle(background: Array, y: Array, length: int) -> tuple[Array, Array]:
        def cost(v: Array) -> Array:
            misfit = book.advance(background + twin.variance**0.5 * v, length) - y
            return (v @ v + misfit @ misfit) / 2

        def iterate(now: tuple[Array, Any]) -> tuple[Array, Any]:
            v, state = now
            value, grad = optax.value_and_grad_from_state(cost)(v, state=state)
            step, state = solver.update(grad, state, v, value=value, grad=grad, value_fn=cost)
            return v + step, state

        def unfinished(now: tuple[Array, Any]) -> Array:
            count, grad = (optax.tree_utils.tree_get(now[1], name) for name in ("count", "grad"))
            return (count == 0) | ((jnp.linalg.norm(grad) > twin.tolerance) & (count < 500))

        zero = jnp.zeros_like(background)
        v = lax.while_loop(unfinished, iterate, (zero, solver.init(zero)))[0]
        start = background + twin.variance**0.5 * v
        onward = book.advance(start)
        return onward if length == twin.lag else start, book.advance(onward, length - 1)

    @jax.jit
    def assimilate(start: Array, values: Array) -> Array:
        early = []
        for length in range(1, twin.lag):
            start, mean = cycle(start, values[length - 1], length)
            early.append(mean[None])
        later = lax.scan(partial(cycle, length=twin.lag), start, values[twin.lag - 1 :])[1]
        return jnp.concatenate([*early, later])

    def run() -> Outputs:
        mean = np.asarray(assimilate(twin.members.mean(axis=0), twin.values))
        return twin.scores(mean=mean) | {"mean": mean}

    return run
