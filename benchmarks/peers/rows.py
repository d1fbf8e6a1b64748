"""What is compared, how closely the answers must agree, and the targets."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from . import problems


class Row(NamedTuple):
    """One task, for jaxda and its peers.

    Attributes:
        task: the function's name, in each contender's module and in `operations`.
        cases: what makes each problem, by its title. They share a process, smallest first.
        peers: for each, the largest difference from jaxda allowed in each output, as a share of
            that output's largest value.
        targets: the least ratio of a peer's warm time to jaxda's.
        cold_target: the peer that jaxda must beat even with its compilation.
        cycles: how many a time is divided by.
    """

    task: str
    cases: Mapping[str, Callable[[], Any]]
    peers: Mapping[str, Mapping[str, float]]
    targets: Mapping[str, float] = {}
    cold_target: str | None = None
    cycles: int = 1


_ROUND_OFF = 1e-9
# Random rotations differ between contenders, so only the scores can agree.
_SCORES = dict.fromkeys(("rmse", "spread", "forecast_rmse", "forecast_spread"), 0.1)
_BY_SCORES = dict.fromkeys(("dapper", "jax", "numpy"), _SCORES)
_MEMBERS = {"members": _ROUND_OFF, "rmse": _ROUND_OFF}
_MINIMUM = {"rmse": 1e-3, "mean": 1e-3}
# dynamax adds 1e-9 to the diagonal of what it factorises.
_KALMAN = {"dynamax": dict.fromkeys(("mean", "std", "log_likelihood"), 1e-7)}
_ICE = {"numpy": {"thickness": _ROUND_OFF}}

_small = partial(problems.lorenz96, 40, burn_in=100, rotation=True)
_large = partial(problems.lorenz96, 4000, 40, spread=1.0, inflation=1.02)
_LARGE_CYCLES, _SETTLING = 5, 50
_SIZES = [(4, 2, 5000), (12, 6, 2000), (40, 20, 1000), (40, 40, 1000), (100, 50, 200)]


def _settled() -> Any:
    return problems.settled(_large(_SETTLING + _LARGE_CYCLES), _SETTLING)


def _kalman(kind: str) -> Row:
    cases = {
        f"Kalman {kind}, n = {n}, p = {p}, {steps:,} steps": partial(problems.linear, n, p, steps)
        for n, p, steps in _SIZES
    }
    return Row(f"kalman_{kind}", cases, _KALMAN)


ROWS = {
    "etkf": Row(
        "etkf",
        {"ETKF, n = 40, N = 24, 1,000 cycles, rotated": partial(_small, 24, 1000, inflation=1.02)},
        _BY_SCORES,
        {"dapper": 50},
        cold_target="dapper",
    ),
    "etkf-plain": Row(
        "etkf",
        {
            "ETKF, n = 40, N = 24, 1,000 cycles": partial(
                _small, 24, 1000, inflation=1.02, rotation=False
            )
        },
        dict.fromkeys(("dapper", "jax", "numpy"), dict.fromkeys(_SCORES, 1e-6)),
        {"dapper": 50},
        cold_target="dapper",
    ),
    "letkf": Row(
        "letkf",
        {"LETKF, n = 40, N = 7, 1,000 cycles": partial(_small, 7, 1000, inflation=1.04)},
        _BY_SCORES,
        {"dapper": 50},
    ),
    "letkf-large": Row(
        "letkf",
        {"LETKF, n = 4,000, N = 40, a cycle": _settled},
        {"dapper": dict.fromkeys(_SCORES, 0.02), "jax": _MEMBERS, "numpy": _MEMBERS},
        {"dapper": 60, "jax": 12},
        cycles=_LARGE_CYCLES,
    ),
    "letkf-wide": Row(
        "letkf",
        {"LETKF, n = 4,000, N = 40, a cycle from a spread of 1": partial(_large, _LARGE_CYCLES)},
        {"jax": _MEMBERS},
        cycles=_LARGE_CYCLES,
    ),
    "ienks": Row(
        "ienks",
        {
            "IEnKS, n = 40, N = 20, 4 intervals, 300 cycles": partial(
                _small, 20, 300, every=4, burn_in=25, inflation=1.05
            )
        },
        _BY_SCORES,
        {"dapper": 20},
    ),
    "4dvar": Row(
        "var4d",
        {"4D-Var, n = 40, 4 intervals, 300 cycles": partial(_small, 1, 300, every=4, burn_in=25)},
        {"jax": _MINIMUM, "numpy": _MINIMUM},
        {"numpy": 20},
    ),
    "ice": Row(
        "ice",
        {"Ice sheet, 241 nodes, 100 members, 20 years": partial(problems.ice_sheet, 100, 20)},
        _ICE,
        {"numpy": 5},
    ),
    "ice-marine": Row(
        "ice",
        {
            "Marine ice sheet, 151 nodes, 100 members, 5 years": partial(
                problems.marine_ice_sheet, 100, 5
            )
        },
        _ICE,
    ),
    "kalman-filter": _kalman("filter"),
    "kalman-smoother": _kalman("smoother"),
}
