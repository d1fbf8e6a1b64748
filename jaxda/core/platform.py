"""Sizes that suit the kind of device."""

import jax

_ACCELERATOR_FACTOR = 100


def at_once(on_cpu: int) -> int:
    """How much to work on at a time. A CPU wants it within its cache, a GPU enough to fill it."""
    return on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR * on_cpu
