"""What the processes of a run under `jax.distributed` tell each other between compiled programs.

Every process must make the same calls in the same order. With one process, nothing is sent.
"""

import contextlib
import json
import zlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxda.errors import AssimilationError, InputError

T = TypeVar("T")


def is_first() -> bool:
    """Whether this is the process that reads and writes results."""
    return jax.process_index() == 0


def from_first(tree: T) -> T:
    """The first process's arrays, given ones of the same shapes and types on the others."""
    return multihost_utils.broadcast_one_to_all(tree)


def largest(*numbers: int) -> list[int]:
    """Each number's maximum over the processes."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers, np.int32)).max(axis=0).tolist()


def require_agreement(value: Any, what: str) -> None:
    """Raise `InputError` unless every process has the same plain `value`."""
    digest = zlib.crc32(json.dumps(value, sort_keys=True).encode()) >> 1
    most, negated = largest(digest, -digest)
    if most != -negated:
        raise InputError(f"The processes were given different {what}.")


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If the block fails in any process it fails in all, so that none waits for another for ever.

    The block itself must send nothing.
    """
    try:
        yield
    except Exception as error:
        largest(2 if isinstance(error, InputError) else 1, jax.process_index())
        raise
    kind, process = largest(0, 0)
    if kind:
        raise (AssimilationError, InputError)[kind - 1](
            f"Process {process} failed: see its output."
        )


def blank(like: Any) -> np.ndarray:
    """Zeros of that shape and type, which take no memory."""
    return np.broadcast_to(np.zeros((), like.dtype), like.shape)


def to_host(x: Any, *, first_only: bool = False) -> np.ndarray:
    """The whole array in host memory, passing through the devices one share at a time.

    With `first_only`, the other processes get a `blank`.
    """
    if not isinstance(x, jax.Array):
        return x
    if x.is_fully_addressable or x.is_fully_replicated:
        return np.asarray(x)
    wanted = is_first() or not first_only
    whole = np.empty(x.shape, x.dtype) if wanted else blank(x)
    own = {shard.device: shard.data for shard in x.addressable_shards}
    for device, index in _shares(x):
        share = np.asarray(own[device]) if device in own else np.zeros_like(whole[index])
        share = multihost_utils.broadcast_one_to_all(share, is_source=device in own)
        if wanted:
            whole[index] = share
    return whole


def to_devices(values: np.ndarray, like: jax.Array) -> jax.Array:
    """The first process's `values`, laid out as `like` is."""
    if like.is_fully_addressable:
        return jax.device_put(from_first(values), like.sharding if like.committed else None)
    shares = []
    for device, index in _shares(like):
        share = from_first(values[index])
        if device.process_index == jax.process_index():
            shares.append(jax.device_put(share, device))
    return jax.make_array_from_single_device_arrays(like.shape, like.sharding, shares)


def _shares(x: jax.Array) -> list[tuple[Any, Any]]:
    return sorted(x.sharding.devices_indices_map(x.shape).items(), key=lambda item: item[0].id)
