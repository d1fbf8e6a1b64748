"""The examples that `jaxda example` writes. This module is light, for the command line's list."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxda.errors import InputError
from jaxda.io.messages import listed, quoted


class Example(NamedTuple):
    description: str
    command: str  # that runs it, from the folder above its own
    files: Callable[[], dict[str, str]]  # the text of each, by name


def _ice_stream() -> dict[str, str]:
    from jaxda.workflows.inversion.ice_stream import ice_stream_table

    return {"ice_stream.csv": ice_stream_table()}


EXAMPLES = {
    "ice-stream": Example(
        "A synthetic ice stream with a sticky spot, a shelf and a gap in its speeds",
        "jaxda invert ice-stream/ice_stream.csv --out ice-stream/result",
        _ice_stream,
    ),
}


def write_example(name: str, parent: str | os.PathLike[str], *, overwrite: bool) -> list[Path]:
    """Write an example's files into `parent/name`, and return their paths."""
    if name not in EXAMPLES:
        raise InputError(f"There is no example {quoted(name)}. There are: {listed(EXAMPLES)}.")
    from jaxda.io.output import write_text_file

    files = {Path(parent, name, file): text for file, text in EXAMPLES[name].files().items()}
    for path, text in files.items():
        write_text_file(path, text, overwrite=overwrite)
    return list(files)
