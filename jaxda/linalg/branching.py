"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def replace_if(needed: Bool[Array, ""], compute: Callable[[], T], value: T) -> T:
    """Return `compute()` if `needed`, else `value`.

    Under `vmap`, a plain `lax.cond` always runs both branches. This runs `compute` only when some
    element of the batch needs it.
    """

    def replace() -> T:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), value)

    return lax.cond(unvmap_any(needed), replace, lambda: value)
