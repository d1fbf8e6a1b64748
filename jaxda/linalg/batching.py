"""A way round a deadlock in the batched LAPACK calls of jaxlib before 0.12.

Such a call hands its matrices to XLA's threads and waits. If every thread is waiting in one, none
is left to do the work. That takes only two independent calls on two cores.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

_MOST_CALLS_AT_ONCE = 4  # on one device


def unbatched(factorise: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`factorise(*arrays)`. Where it could deadlock, `vmap` makes a loop of it."""
    if not may_deadlock():
        return factorise(*arrays)
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(lambda *x: factorise(*x)))
    # The value comes from `looped` here too, or `vmap` would give it other axes than it has above.
    looped.defjvp(lambda x, change: (looped(*x), jax.jvp(factorise, x, change)[1]))
    return looped(*arrays)


def may_deadlock() -> bool:
    """Whether this jaxlib has the fault, and this machine few enough threads to meet it."""
    version = tuple(map(int, jaxlib.__version__.split(".")[:2]))
    if version >= (0, 12) or jax.default_backend() != "cpu":
        return False
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(os.environ.get("PJRT_NPROC") or cores or 1)
    return threads <= _MOST_CALLS_AT_ONCE * jax.local_device_count()
