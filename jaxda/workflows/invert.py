"""Basal friction, with its uncertainty, from a glacier profile."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxda.core.status import Code
from jaxda.errors import AssimilationError, InputError, JaxdaWarning
from jaxda.io.profile import Profile, read_profile
from jaxda.workflows.inversion.evidence import choose_prior
from jaxda.workflows.inversion.outcome import Inversion, make_dataset, summarise
from jaxda.workflows.inversion.posterior import find_posterior, mean_drag_std, on_rows
from jaxda.workflows.inversion.settings import HELP, Settings
from jaxda.workflows.inversion.setup import Setup, set_up

if TYPE_CHECKING:
    import pandas as pd

_POOR_FIT = 3.0  # χ² per observation


def invert(
    profile: Profile | str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Inversion:
    """Estimate the friction under a flowline from its surface speeds, as `jaxda invert` does.

    The unknowns are found by `Var3D`, and their uncertainty is that of its Hessian. The run is in
    float64 whatever JAX's setting, which it leaves alone. If it stops short it warns, and
    `converged` is False.

    Args:
        profile: a text table, a DataFrame or a `Profile`, with distance, speed and two of
            surface, thickness and bed.
        columns, units, decimal: what the table does not say itself; see `read_profile`.
        options: `friction_law`, `rate_factor`, `rate_factor_std`, `speed_error`,
            `speed_error_floor`, `thickness_error`, `bed`, `surface_error`, `prior_friction`,
            `prior_std`, `choose_prior`, `prior_length`, `resolution`, `shelf`, `grounding_line`,
            `max_iterations` and `float32`, as `jaxda invert --help` describes them.
    """
    if unknown := sorted(set(options) - set(HELP)):
        raise InputError(f"invert has no option {unknown[0]!r}. It has {', '.join(HELP)}.")
    settings = Settings(**options)
    if not isinstance(profile, Profile):
        profile = read_profile(profile, columns=columns, units=units, decimal=decimal)
    elif columns or units or decimal:
        raise InputError("`columns`, `units` and `decimal` are for a table, not for a Profile.")
    with jax.enable_x64(not settings.float32):
        evidence = None
        if settings.choose_prior:
            prior_std, evidence = choose_prior(profile, settings)
            settings = replace(settings, prior_std=prior_std)
        return _solve(set_up(profile, settings), evidence)


def _solve(setup: Setup, evidence: dict[str, list[float]] | None) -> Inversion:
    """Minimise, and carry the posterior over to the profile's rows."""
    result, flow, root = find_posterior(setup)
    import_module("jaxda.plots.invert")  # matplotlib loads while XLA is still at work
    if int(result.status.code) not in (
        Code.SUCCESS,
        Code.ITERATION_LIMIT,
        Code.STALLED,
        Code.MET_NAN,
    ):
        raise AssimilationError(
            f"The flow of {setup.profile.name} has no finite solution with these settings. Try "
            "the default rate factor, prior and shelf, in float64."
        )
    rows = on_rows(setup, flow, root)
    summary = summarise(setup, result, rows)
    doubts = _doubts(summary, stalled=int(result.status.code) in (Code.STALLED, Code.MET_NAN))
    for doubt in doubts:
        warnings.warn(doubt, JaxdaWarning, stacklevel=3)
    notes = [*setup.notes, *_remarks(setup, rows), *doubts]
    summary |= {
        "mean_basal_drag_std": mean_drag_std(setup, root),
        "evidence": evidence,
        "notes": notes,
    }
    return Inversion(make_dataset(setup, rows, notes), summary, result, setup)


def _remarks(setup: Setup, rows: dict[str, np.ndarray]) -> list[str]:
    remarks = [
        "A flowline has no walls: the basal drag includes any drag from the sides of grounded "
        "ice, and its band does not allow for that."
    ]
    if (share := np.mean(rows["deformation_factor"][~setup.afloat] < 0.5)) >= 0.05:
        remarks.append(
            f"On {share:.0%} of the grounded rows, deformation at this rate factor would outrun "
            "the observed speed, and was cut to under half (deformation_factor). There the "
            "drag is better known than the friction."
        )
    return remarks


def _doubts(summary: dict[str, Any], stalled: bool) -> list[str]:
    if not summary["converged"]:
        cause = "found no better step" if stalled else "reached its limit (--max-iterations)"
        return [
            f"The inversion did not converge: it {cause} after {summary['iterations']} "
            "iterations. The result is its best point."
        ]
    if summary["chi_square"] > _POOR_FIT:
        return [
            f"The speeds are not fitted within their errors (χ² per observation is "
            f"{summary['chi_square']:.3g}), so the bands are too narrow. Raise the speed error, "
            "or loosen the prior."
        ]
    return []
