"""One random key, shared out among the things that draw."""

from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from jaxda.errors import InputError


class Keys(NamedTuple):
    """Independent streams, so that switching one kind of draw on leaves the others unchanged."""

    start: PRNGKeyArray
    model: PRNGKeyArray
    analysis: PRNGKeyArray

    @classmethod
    def split(cls, key: PRNGKeyArray) -> "Keys":
        return cls(*jax.random.split(key, 3))


def checked_key(key: Any, needed_for: str | None) -> PRNGKeyArray:
    """The user's key. Where nothing is drawn, any key will do in its place."""
    if key is None:
        if needed_for:
            raise InputError(f"`key` is needed to {needed_for}: pass key=jax.random.key(seed).")
        return jax.random.key(0)
    if isinstance(key, jax.Array):
        if key.shape == (2,) and key.dtype == "uint32":
            return jax.random.wrap_key_data(key)
        if key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
    raise InputError(f"`key` must be one key from jax.random.key(seed), not {key!r:.60}.")
