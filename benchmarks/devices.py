"""One LETKF run as 1, 2 and 4 processes on this machine: its memory in each, and its answer.

Lorenz-96 with 500,000 variables, all observed, and 40 members: 160 MB an ensemble. The processes
share this machine's cores, so the times say nothing of a cluster's.
"""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import _scale
import jax
import numpy as np

import jaxda

SIZE, CYCLES, LARGEST_DIFFERENCE = 500_000, 2, 1e-10


def work(folder: str, address: str, processes: int, index: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        processes,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    problem, taper = _scale.ring(SIZE, CYCLES)
    method = jaxda.LETKF(_scale.MEMBERS, inflation=1.02, localization=taper)
    mesh = jax.make_mesh((processes,), ("members",))
    result = jaxda.assimilate(problem, method, key=jax.random.key(0), mesh=mesh)
    fields = np.stack([np.asarray(result.mean), np.asarray(result.std)])
    np.savez(Path(folder, str(index)), fields=fields, peak=_scale.peak_bytes())


def launch(processes: int) -> tuple[np.ndarray, int]:
    """Every process's mean and spread, and the most memory that one took."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, __file__, folder, address, str(processes)]
        workers = [
            subprocess.Popen([*words, str(index)], stdout=subprocess.DEVNULL)
            for index in range(processes)
        ]
        if any([worker.wait() for worker in workers]):  # noqa: C419, since all must be waited for
            sys.exit("A process failed.")
        found = [dict(np.load(path)) for path in Path(folder).iterdir()]
    return np.stack([each["fields"] for each in found]), max(each["peak"] for each in found)


def main() -> int:
    print("processes | peak of each (GB) | difference from one")
    runs, differences = {}, []
    for processes in (1, 2, 4):
        fields, peak = runs[processes] = launch(processes)
        differences.append(np.abs(fields - runs[1][0]).max())
        print(f"{processes:9} | {peak / 1e9:17.2f} | {differences[-1]:.1e}", flush=True)
    falls = runs[1][1] > runs[2][1] > runs[4][1]
    return int(not (falls and np.max(differences) < LARGEST_DIFFERENCE))


if __name__ == "__main__":
    if sys.argv[1:]:
        work(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
    else:
        sys.exit(main())
