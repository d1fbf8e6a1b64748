"""Compiling quickly, for a run that is far shorter than its compilation."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.export

from jaxda.io.programs import programs_folder, read_program, source_digest, write_program

_TRACED_THROUGH = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_loaded: dict[Path, tuple[Callable[..., Any], Any]] = {}


@cache
def quick_jit(function: Callable[..., Any]) -> Any:
    """`filter_jit`, with those options of XLA that cut its time on a CPU to about a quarter."""
    return eqx.filter_jit(function, compiler_options=_quick_options())  # type: ignore[call-overload]


def call_kept(function: Callable[..., Any], *arguments: Any) -> Any:
    """`quick_jit(function)(*arguments)`, traced once for all the processes that share JAX's cache.

    That cache saves the compilation, but finds it only by tracing and lowering again. A program is
    known here by jaxda's source, so `function` and the arguments must hold no code from elsewhere.
    """
    folder = programs_folder() if find_spec("flatbuffers") else None
    if folder is None or (source := source_digest()) is None:
        return quick_jit(function)(*arguments)
    arrays, form = _split(arguments)
    shapes = tuple(map(jax.typeof, arrays))
    settings = {k: v for k, v in jax.config.values.items() if isinstance(v, str | int | None)}
    versions = [import_module(package).__version__ for package in _TRACED_THROUGH]
    setting = source, versions, jax.default_backend(), sorted(settings.items())
    types = [(shape.shape, str(shape.dtype), shape.weak_type) for shape in shapes]
    key = hashlib.sha256(repr((setting, types)).encode() + pickle.dumps((function, form)))
    path = folder / key.hexdigest()
    if path not in _loaded:
        _loaded[path] = _load(path, function, arrays, form)
    program, result = _loaded[path]
    return _fill(result, program(*arrays))


def _split(tree: Any) -> tuple[list[Any], Any]:
    """A pytree's arrays, and its form: the tree with `...` for each. That survives pickling."""
    form = jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)
    return list(filter(eqx.is_array, jax.tree.leaves(tree))), form


def _fill(form: Any, arrays: Any) -> Any:
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if leaf is ... else leaf, form)


def _load(
    path: Path, function: Callable[..., Any], arrays: list[Any], form: Any
) -> tuple[Callable[..., Any], Any]:
    if (content := read_program(path)) is None:
        results = []

        def flat(*arrays: Any) -> list[Any]:
            outputs, result = _split(function(*_fill(form, arrays)))
            results.append(result)
            return outputs

        serialised = jax.export.export(jax.jit(flat))(*arrays).serialize()
        write_program(path, content := pickle.dumps((serialised, results[0])))
    serialised, result = pickle.loads(content)
    call = jax.export.deserialize(serialised).call
    return jax.jit(call, compiler_options=_quick_options()), result


@cache
def _quick_options() -> dict[str, Any]:
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    options = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):  # not every version of XLA has them
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            options[name] = value
    return options
