"""How the LETKF's time and memory grow with the state, and compilation with the run.

    python benchmarks/growth.py [ring] [plane] [sphere] [compilation]

Each size runs in a process of its own, with 40 members in float64. Its time is that of a warm call
of two cycles, halved, so it includes half of drawing the members.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import _scale
import jax
from _timing import seconds

import jaxda

SIZES = {
    "ring": (10**4, 10**5, 10**6),
    "plane": (10**4, 10**5),
    "sphere": (10**4, 10**5),
}
CYCLES, MOST_SECONDS, MOST_BYTES = 2, 15.0, 4e9
MOST_GROWTH = 2.0  # of a cost that should not grow; the smallest ensemble fits in the cache


def measure(case: str, size: int) -> dict[str, float]:
    problem, taper = getattr(_scale, case)(size, CYCLES)
    method = jaxda.LETKF(_scale.MEMBERS, inflation=1.02, localization=taper)

    def run() -> Any:
        return jaxda.assimilate(problem, method, key=jax.random.key(0))

    first, warm = seconds(run), seconds(run)
    return {"set_up": first - warm, "cycle": warm / CYCLES, "bytes": _scale.peak_bytes()}


def growth(case: str) -> list[str]:
    print(f"\n{case:>8} | search + compile (s) | a cycle (s) | µs a variable | peak (GB)")
    runs = {}
    for size in SIZES[case]:
        words = [sys.executable, __file__, "--one", case, str(size)]
        run = runs[size] = json.loads(subprocess.check_output(words))
        each, gigabytes = 1e6 * run["cycle"] / size, run["bytes"] / 1e9
        print(f"{size:8} | {run['set_up']:20.1f} | {run['cycle']:11.3f} | {each:13.1f} ", end="")
        print(f"| {gigabytes:9.2f}", flush=True)
    (fewer, before), (more, last) = list(runs.items())[-2:]
    limits = {
        "seconds a cycle": (last["cycle"], MOST_SECONDS),
        "bytes": (last["bytes"], MOST_BYTES),
        "growth in time": (last["cycle"] / before["cycle"], MOST_GROWTH * more / fewer),
        "growth in memory": (last["bytes"] / before["bytes"], more / fewer),
    }
    return [f"{case}: {x:.3g} {name}" for name, (x, most) in limits.items() if not x <= most]


def compile_seconds(cycles: int, method: Any) -> float:
    """Tracing, lowering and compiling, the better of two."""
    problem, times = _scale.ring(400, cycles)[0], []
    for _ in range(2):
        jax.clear_caches()
        run = jax.jit(lambda p, key: jaxda.assimilate(p, method, key=key, throw=False))
        begin = time.perf_counter()
        run.lower(problem, jax.random.key(0)).compile()
        times.append(time.perf_counter() - begin)
    return min(times)


def compilation() -> list[str]:
    taper, missed = jaxda.GaspariCohn(7.28), []
    series: dict[str, tuple[Callable[[int], float], tuple[int, int]]] = {
        "LETKF, cycles": (
            lambda k: compile_seconds(k, jaxda.LETKF(20, localization=taper)),
            (10, 10_000),
        ),
        "LETKF, members": (
            lambda k: compile_seconds(10, jaxda.LETKF(k, localization=taper)),
            (10, 1000),
        ),
        "IEnKS, lag": (lambda k: compile_seconds(200, jaxda.IEnKS(20, lag=k)), (2, 100)),
        "Var4D, window": (lambda k: compile_seconds(2000, jaxda.Var4D(window=k)), (10, 1000)),
    }
    print("\nSeconds to compile")
    for name, (cost, (few, many)) in series.items():
        small, large = cost(few), cost(many)
        print(f"{name}: {small:.1f} for {few}, {large:.1f} for {many}", flush=True)
        missed += [f"compilation grows with {name}"] * (large > 1.5 * small)
    return missed


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
        sys.exit()
    parts = sys.argv[1:] or [*SIZES, "compilation"]
    missed = [
        m for part in parts for m in (compilation() if part == "compilation" else growth(part))
    ]
    sys.exit(f"Missed: {'; '.join(missed)}." if missed else 0)
