"""Run the lessons in real kernels, two at a time, and fail if a cell does."""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from itertools import repeat
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path, refresh):
    """Whether the notebook ran. It runs in an empty folder, with this interpreter."""
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        kernel = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **sockets
        )
        client = NotebookClient(notebook, kernel, timeout=600, coalesce_streams=True)
        environment = os.environ | {"IPYTHONDIR": folder}
        environment.pop("MPLBACKEND", None)  # the kernel's own backend captures the figures
        try:
            client.execute(cwd=folder, env=environment, cleanup_kc=True)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} FAILED\n{error}", file=sys.stderr, flush=True)
            return False
    print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)
    if refresh:
        store(notebook, path)
    return True


def store(notebook, path):
    """Write the notebook with small figures, and with nothing that describes this machine."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata = nbformat.from_dict({})
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


def with_palette(encoded):
    """The same PNG in 256 colours, which is a third of the size."""
    image, small = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "PNG", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--refresh", action="store_true", help="store the new outputs")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if missing := [path for path in paths if not path.is_file()]:
        parser.error(f"there is no notebook {missing[0]}")
    if not arguments.refresh:
        # A check spends most of its time compiling, and these flags halve that. Stored outputs are
        # made without them, as a reader's are.
        flags = "--xla_backend_optimization_level=1"
        if version("jaxlib").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
    with ProcessPoolExecutor(2) as pool:
        ran = list(pool.map(execute, paths, repeat(arguments.refresh)))
    return 0 if all(ran) else 1


if __name__ == "__main__":
    sys.exit(main())
