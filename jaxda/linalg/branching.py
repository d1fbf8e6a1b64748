"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def replace_if(needed: Bool[Array, ""], compute: Callable[[], T], value: T) -> T:
    """Return `compute()` if `needed`, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This loop of zero or one turns runs
    `compute` only when some element of the batch needs it. It has no reverse derivative, so it
    belongs inside a function that has a derivative rule of its own.
    """
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.zeros_like(needed), compute()), (needed, value)
    )[1]
