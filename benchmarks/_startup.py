"""The whole time of `jaxda --help`, and of a first and a second `jaxda invert`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HELP_TARGET, SECOND_TARGET = 0.5, 5.0  # seconds
_REPEATS = 3


def startup(flowlines: list[Path]) -> bool:
    """Whether the targets are met, by the median. Each flowline starts with an empty cache."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _seconds(folder, "example", "ice-stream")
        helping = _median(folder, "--help")
        print(f"jaxda --help: {helping:.2f} s (under {HELP_TARGET:g})")
        print(f"{'jaxda invert, seconds':24}{'first':>7}{'again':>7} (under {SECOND_TARGET:g})")
        met = helping < HELP_TARGET
        for flowline in (folder / "ice-stream" / "ice_stream.csv", *flowlines):
            (own := folder / flowline.stem).mkdir()
            command = ("invert", str(flowline.resolve()), "--out", "out")
            first, again = _seconds(own, *command), _median(own, *command)
            print(f"{flowline.stem:24}{first:7.1f}{again:7.1f}", flush=True)
            met &= again < SECOND_TARGET
    return met


def _median(folder: Path, *arguments: str) -> float:
    return sorted(_seconds(folder, *arguments) for _ in range(_REPEATS))[_REPEATS // 2]


def _seconds(folder: Path, *arguments: str) -> float:
    """With a cache in `folder`, and with Python's bytecode kept, as it is once installed."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("JAX_PERSISTENT") and name != "PYTHONDONTWRITEBYTECODE"
    }
    environment["JAX_COMPILATION_CACHE_DIR"] = str(folder / "cache")
    command = [sys.executable, "-c", "from jaxda.cli.main import main; main()", *arguments]
    begin = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - begin
