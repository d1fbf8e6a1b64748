"""Running one row, and judging its answers and its times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import operations
from .launch import ContenderError, launch, missing
from .rows import Row
from .tasks import Outputs
from .worker import COMPILED, Measurement

NAMES = {
    "jaxda": "jaxda",
    "dapper": "DAPPER",
    "dynamax": "dynamax",
    "jax": "plain JAX",
    "numpy": "NumPy",
}

Record = dict[str, Any]
"""One case's `title`, `entries` by contender, `share` of the matrix rate, `skipped`, `faults`."""


def contest(row: Row, device: str, rate: float) -> list[Record]:
    problems = [make() for make in row.cases.values()]
    measured, skipped, failures = {"jaxda": launch("jaxda", row.task, problems, device)}, [], []
    for peer in row.peers:
        if package := missing(peer):
            skipped.append(f'{NAMES[peer]} is skipped: pip install ".[bench]" brings {package}.')
            continue
        try:
            measured[peer] = launch(peer, row.task, problems, device)
        except ContenderError as error:
            failures.append(str(error))
    records = []
    for index, (title, problem) in enumerate(zip(row.cases, problems, strict=True)):
        case = {name: each[index] for name, each in measured.items()}
        entries = {name: _entry(row, name, case) for name in case}
        records.append(
            {
                "title": title,
                "entries": entries,
                "share": _share(row, problem, case, rate),
                "skipped": skipped,
                "faults": failures + faults(row, case),
            }
        )
    return records


def difference(ours: Outputs, theirs: Outputs, name: str) -> float:
    """The largest in one output, as a share of jaxda's largest value."""
    return float(np.max(np.abs(theirs[name] - ours[name])) / np.max(np.abs(ours[name])))


def faults(row: Row, case: Mapping[str, Measurement]) -> list[str]:
    """Every answer that disagrees with jaxda's, and every target that is missed."""
    ours, found = case["jaxda"], []
    for peer, theirs in case.items():
        for name, allowed in row.peers.get(peer, {}).items():
            if not (gap := difference(ours.outputs, theirs.outputs, name)) <= allowed:
                found.append(f"{NAMES[peer]} DISAGREES in {name}, by {gap:.2g} > {allowed:g}.")
        if (ratio := theirs.warm / ours.warm) < row.targets.get(peer, 0):
            found.append(f"MISSED: {ratio:.1f} × {NAMES[peer]}, for {row.targets[peer]:g} ×.")
        if peer == row.cold_target and ours.first > theirs.first:
            found.append(
                f"MISSED: the first run takes {ours.first:.2f} s with its compilation, and "
                f"{NAMES[peer]}'s {theirs.first:.2f} s."
            )
    return found


def _entry(row: Row, name: str, case: Mapping[str, Measurement]) -> dict[str, Any]:
    ours, theirs = case["jaxda"], case[name]
    gaps = [difference(ours.outputs, theirs.outputs, each) for each in row.peers.get(name, ())]
    return {
        "compile": max(theirs.first - theirs.warm, 0) if name in COMPILED else None,
        "warm": theirs.warm / row.cycles,
        "ratio": theirs.warm / ours.warm,
        "target": row.targets.get(name),
        "memory": theirs.memory,
        "device_memory": theirs.device_memory,
        "rmse": float(theirs.outputs["rmse"]) if "rmse" in theirs.outputs else None,
        "difference": max(gaps, default=None),
    }


def _share(row: Row, problem: Any, case: Mapping[str, Measurement], rate: float) -> float | None:
    outputs = {
        name: value for each in reversed(case.values()) for name, value in each.outputs.items()
    }
    if row.task == "ice" and "numpy" not in case:  # only the baseline counts its solves
        return None
    return getattr(operations, row.task)(problem, outputs) / case["jaxda"].warm / rate
