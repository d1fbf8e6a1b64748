"""Times one contender in a process of its own: `python -m peers.worker`, in the job's folder."""

import importlib
import os
import pickle
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .tasks import Outputs, Run

JOB, ANSWER = "job.pickle", "answer.pickle"
COMPILED = ("jaxda", "jax", "dynamax", "matmul")
_ENOUGH = 1.0  # seconds of warm calls


class Measurement(NamedTuple):
    """`first` is the set-up and the first call, after the imports. Memory is in bytes."""

    first: float
    warm: float
    memory: int
    device_memory: int | None
    outputs: Outputs


def measure(contender: str, task: str, problems: list[Any]) -> list[Measurement]:
    prepare = getattr(importlib.import_module(f".with_{contender}", __package__), task)
    return [(_compiled if contender in COMPILED else _on_blas)(prepare, each) for each in problems]


def _compiled(prepare: Callable[[Any], Run], problem: Any) -> Measurement:
    import jax

    device = jax.devices()[0]
    first, run, outputs = _first(prepare, problem)
    memory, on_device = _peak_memory(), (device.memory_stats() or {}).get("peak_bytes_in_use")
    return Measurement(first, _warm(run, least=3), memory, on_device, outputs)


def _on_blas(prepare: Callable[[Any], Run], problem: Any) -> Measurement:
    """The better of one BLAS thread and all. Nothing compiles, so the first call counts too."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        first, run, outputs = _first(prepare, problem)
        memory, times = _peak_memory(), [first if first > 3 * _ENOUGH else _warm(run)]
    with threadpool_limits(cores()):
        times.append(_warm(run))
    return Measurement(first, min(times), memory, None, outputs)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _first(prepare: Callable[[Any], Run], problem: Any) -> tuple[float, Run, Outputs]:
    begin = time.perf_counter()
    run = prepare(problem)
    outputs = run()
    return time.perf_counter() - begin, run, outputs


def _warm(run: Run, least: int = 1) -> float:
    times: list[float] = []
    while len(times) < least or sum(times) < _ENOUGH:
        begin = time.perf_counter()
        run()
        times.append(time.perf_counter() - begin)
    return statistics.median(times)


def _peak_memory() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure starts from the parent's.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    measurements = measure(*pickle.loads(Path(JOB).read_bytes()))
    Path(ANSWER).write_bytes(pickle.dumps([tuple(each) for each in measurements]))
