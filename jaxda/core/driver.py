"""The one time loop, which runs any method on any problem."""

import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxda.core.arrays import HostArray
from jaxda.core.beliefs import Ensemble, Gaussian
from jaxda.core.keys import Keys, checked_key
from jaxda.core.method import Method
from jaxda.core.problem import Problem
from jaxda.core.result import Result, Usage
from jaxda.core.schedule import make_schedule
from jaxda.core.status import Code, Status, enforce, first_code
from jaxda.core.system import System
from jaxda.errors import InputError, JaxdaWarning


def assimilate(
    problem: Problem,
    method: Method,
    *,
    key: PRNGKeyArray | None = None,
    keep: Iterable[str] | None = None,
    throw: bool = True,
) -> Result:
    """Solve `problem` with `method`, as one compiled program that composes with JAX's transforms.

    Args:
        key: needed if the method draws random numbers.
        keep: what to store at every analysis time, of "mean", "std", "forecast_mean",
            "forecast_std" and "members". The default is the first two. `result.final` is always
            there.
        throw: raise `AssimilationError` if the run goes non-finite, and warn if a minimiser stops
            short. With False, look at `result.status`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"`problem` must be a Problem, not {type(problem).__name__}.")
    if not isinstance(method, Method):
        raise InputError(f"`method` must be a method such as ETKF(members=20), not {method!r:.60}.")
    schedule = make_schedule(problem)
    _warn_of_time_correlation(problem, method)
    prepared = method.prepare(problem, schedule)
    key = checked_key(key, method.draws(problem))
    kept = None if keep is None else tuple(sorted({keep} if isinstance(keep, str) else set(keep)))
    outputs, status, counts = _run(System.build(problem, schedule), method, prepared, key, kept)
    if throw:
        outputs = enforce(status, schedule.times, outputs)
    fields, log_likelihood, initial, final, diagnostics = outputs
    usage = Usage(*counts, largest_shift=schedule.largest_shift)
    times = HostArray(schedule.times)
    axes = tuple(method.diagnostic_axes.items())
    return Result(times, fields, log_likelihood, initial, final, status, usage, diagnostics, axes)


def analyse(
    background: Gaussian | Ensemble,
    observations: Any,
    method: Method,
    *,
    locations: Any = None,
    key: PRNGKeyArray | None = None,
) -> Gaussian | Ensemble:
    """One analysis by hand: the background, updated with all of `observations`."""
    problem = Problem(background=background, observations=observations, locations=locations)
    return assimilate(problem, method, key=key, keep=()).final


@eqx.filter_jit
def _run(
    system: System, method: Method, prepared: Any, key: PRNGKeyArray, keep: tuple[str, ...] | None
) -> tuple[tuple[Any, ...], Status, tuple[Array, Array, Array]]:
    # An accelerator's default is to multiply float32 matrices with three digits.
    with jax.default_matmul_precision("highest"):
        system = system.factorise()
        keys = Keys.split(key)
        workspace, carry = method.start(system, prepared, keys.start)

        carry, reports = lax.scan(
            lambda carry, turn: method.step(system, workspace, carry, turn, keys),
            carry,
            jnp.arange(method.turns(system, workspace)),
        )
        reports = method.gather(system, workspace, carry, reports)
        initial = method.initial(system, workspace, carry)
        final = method.finish(system, workspace, carry)
    if keep is None:
        keep = tuple(name for name in ("mean", "std") if name in reports.fields)
    if unknown := [name for name in keep if name not in reports.fields]:
        raise InputError(
            f"`keep` names {unknown}, but {type(method).__name__} can keep only "
            f"{list(reports.fields)}."
        )
    fields = {name: system.layout.unflatten(reports.fields[name]) for name in keep}
    log_likelihood = None if reports.log_likelihood is None else jnp.sum(reports.log_likelihood)
    outputs = (fields, log_likelihood, initial, final, reports.diagnostics)
    infinite = _infinite_observations(system)
    # A window or a smoother carries the damage to earlier cycles, so this cause goes first.
    codes = jnp.where(
        jnp.any(infinite), first_code((infinite, Code.INFINITE_OBSERVATION)), reports.code
    )
    return outputs, Status.of(codes), _count_observations(system)


def _infinite_observations(system: System) -> Array:
    """For each cycle, whether it has an infinite value, which `Observations` misses if traced."""
    found = jnp.zeros(system.cycles, dtype=bool)
    for instrument in system.instruments:
        in_row = jnp.any(jnp.isinf(instrument.values), axis=1)
        found |= jnp.any((instrument.rows >= 0) & in_row[instrument.rows], axis=1)
    return found


def _warn_of_time_correlation(problem: Problem, method: Method) -> None:
    errors = {f"{name}.error": o.time_correlation for name, o in problem.instruments.items()}
    errors["model_error"] = problem.model_error_correlation
    correlated = [f"`{name}`" for name, correlation in errors.items() if correlation is not None]
    if correlated and not method.uses_time_correlation:
        warnings.warn(
            f"{type(method).__name__} ignores the correlation in time of "
            f"{' and '.join(correlated)}. BatchSmoother, Var4D and IncrementalVar4D use it.",
            JaxdaWarning,
            stacklevel=3,
        )


def _count_observations(system: System) -> tuple[Array, Array, Array]:
    """How many values are used, missing, and before the start."""
    total = 0
    used = present = jnp.array(0)
    for instrument in system.instruments:
        in_row = jnp.sum(~jnp.isnan(instrument.values), axis=1)
        total += instrument.values.size
        present += jnp.sum(in_row)
        used += jnp.sum(jnp.where(instrument.rows >= 0, in_row[instrument.rows], 0))
    return used, total - present, present - used
