"""Traced programs, kept in the folder of JAX's persistent compilation cache if it has one."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

import jaxda

_MOST_KEPT = 64


def programs_folder() -> Path | None:
    """None if JAX's cache is off, or is not on this machine."""
    name = jax.config.values["jax_compilation_cache_dir"]
    if not name or "://" in name or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(name) / "jaxda-traced"


def source_digest() -> str | None:
    """Of all of jaxda's code, so that no edit or upgrade meets a program traced before it.

    None if the files may not be the code that is running, as after an upgrade under a notebook.
    """
    files = sorted(Path(jaxda.__file__).parent.rglob("*.py"))
    try:
        digest = hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
        changed = [max(stat.st_mtime, stat.st_ctime) for stat in map(os.stat, files)]
    except OSError:
        return None
    return digest if files and max(changed) < jaxda._imported_at else None


def read_program(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def write_program(path: Path, content: bytes) -> None:
    """If that is possible. The programs that have gone longest unused make room."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_KEPT]:
            old.unlink()
