"""JAX's persistent compilation cache, kept in the user's cache folder."""

import os

import platformdirs

_MOST_BYTES = 2**30


def keep_compiled_programs() -> None:
    """Set JAX's environment, before it is imported. What the user has set there stands."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxda", appauthor=False) / "compiled"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents are executed
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
    # A command compiles dozens of small programs, and their times add up.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
