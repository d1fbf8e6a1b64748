"""Compiling quickly, for a run that is far shorter than its compilation."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import equinox as eqx
import jax


@cache
def quick_jit(function: Callable[..., Any]) -> Any:
    """`filter_jit`, with those options of XLA that cut its time on a CPU to about a quarter."""
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    options = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):  # not every version of XLA has them
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            options[name] = value
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]
