"""Replace a set of files all together or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(folder: Path, old: Sequence[str], new: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder in which to write `new`, then swap those files for `old`.

    Every old file leaves before a new one arrives, so the two sets are never mixed, and the
    last name is the first to leave and the last to arrive. Any exception restores the old set.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".jaxda-", dir=folder))
    staged, earlier = scratch / "new", scratch / "earlier"
    moves = [(folder / name, earlier / name) for name in reversed(old)]
    moves += [(staged / name, folder / name) for name in new]
    begun = []
    try:
        staged.mkdir()
        earlier.mkdir()
        yield staged
        for name in new:
            with open(staged / name, "rb+") as file:
                os.fsync(file.fileno())
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source) and os.path.lexists(target):
                os.replace(target, source)
        # Not reached if restoring fails: the earlier files then survive in the scratch folder.
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise
    shutil.rmtree(scratch, ignore_errors=True)
