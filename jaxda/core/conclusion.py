"""From the reports of a finished loop to a `Result`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxda.core.arrays import HostArray
from jaxda.core.beliefs import Ensemble
from jaxda.core.method import Method, Report
from jaxda.core.result import Result, Usage
from jaxda.core.status import Code, Status, first_code, is_failure, not_finite, status_of
from jaxda.core.system import System
from jaxda.errors import InputError
from jaxda.linalg.sharding import split, whole

Keep = tuple[str, ...] | None


class Conclusion(NamedTuple):
    """The arrays of a `Result`, as a compiled program returns them."""

    outputs: tuple[Any, ...]
    status: Status
    counts: tuple[Array, Array, Array]

    def result(self, times: np.ndarray, largest_shift: float, method: Method) -> Result:
        fields, log_likelihood, initial, final, diagnostics = self.outputs
        usage = Usage(*self.counts, largest_shift=largest_shift)
        when, axes = HostArray(times), tuple(method.diagnostic_axes.items())
        return Result(
            when, fields, log_likelihood, initial, final, self.status, usage, diagnostics, axes
        )


def conclude(
    system: System, method: Method, workspace: Any, carry: Any, reports: Report, keep: Keep
) -> Conclusion:
    """Gather the stacked `reports`, and finish the method."""
    reports = method.gather(system, workspace, carry, reports)
    initial = method.initial(system, workspace, carry)
    final = method.finish(system, workspace, carry)
    names = kept_fields(keep, reports, method)
    fields = {
        name: system.layout.unflatten(split_field(name, reports.fields[name])) for name in names
    }
    if isinstance(final, Ensemble):
        final = eqx.tree_at(lambda each: each.members, final, jax.tree.map(split, final.members))
    log_likelihood = None if reports.log_likelihood is None else jnp.sum(reports.log_likelihood)
    outputs = (fields, log_likelihood, initial, final, whole(reports.diagnostics))
    infinite = _infinite_observations(system)[: len(reports.code)]
    # A window or a smoother carries the damage to earlier cycles, so this cause goes first.
    codes = jnp.where(
        jnp.any(infinite), first_code((infinite, Code.INFINITE_OBSERVATION)), reports.code
    )
    # A smoother's own pass can overflow where the filter's did not.
    sound = ~jnp.any(is_failure(codes))
    for name in sorted({"mean", "std"}.intersection(names)):
        broken = sound & jax.vmap(not_finite)(reports.fields[name])
        codes = first_code((broken, Code.ANALYSIS_NOT_FINITE), otherwise=codes)
    return Conclusion(outputs, *whole((status_of(codes), _count_observations(system))))


def split_field(name: str, field: Array) -> Array:
    """On a mesh, kept members stay in shares. Every process can read the other fields."""
    return split(field, -2 if name == "members" else None)


def kept_fields(keep: Keep, report: Report, method: Method) -> tuple[str, ...]:
    """The names in `keep`, or the default ones, all of which the method must report."""
    if keep is None:
        return tuple(name for name in ("mean", "std") if name in report.fields)
    if unknown := [name for name in keep if name not in report.fields]:
        raise InputError(
            f"`keep` names {unknown}, but {type(method).__name__} can keep only "
            f"{list(report.fields)}."
        )
    return keep


def _infinite_observations(system: System) -> Array:
    """For each cycle, whether it has an infinite value, which `Observations` misses if traced."""
    found = jnp.zeros(system.cycles, dtype=bool)
    for instrument in system.instruments:
        in_row = jnp.any(jnp.isinf(instrument.values), axis=1)
        found |= jnp.any((instrument.rows >= 0) & in_row[instrument.rows], axis=1)
    return found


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
