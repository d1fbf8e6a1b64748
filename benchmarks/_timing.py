"""Timing shared by the benchmarks."""

import time
from collections.abc import Callable
from typing import Any

import jax


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one call, until its result is ready."""
    begin = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - begin


def warm_seconds(*works: Callable[[], Any], repeats: int = 7) -> list[float]:
    """The median time of each, after one call to compile. They take turns, so drift hits all."""
    for work in works:
        seconds(work)
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [sorted(times)[repeats // 2] for times in zip(*rounds, strict=True)]
