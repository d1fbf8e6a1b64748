"""What every contender is given: NumPy arrays and settings, and nothing of any one library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Outputs = dict[str, np.ndarray]
Run = Callable[[], Outputs]

DT, FORCING = 0.05, 8.0


class Twin(NamedTuple):
    """Lorenz-96, all observed every `every` steps with unit errors.

    Attributes:
        members: the first ensemble. 4D-Var's background is its mean, with B = `variance` × I.
        inflation: of the anomalies, after the analysis.
        tolerance: on the IEnKS's step or on 4D-Var's ‖∇J‖, in prior standard deviations.
        burn_in: the cycles that the scores leave out.
    """

    truth: np.ndarray
    values: np.ndarray
    members: np.ndarray
    every: int = 1
    burn_in: int = 0
    inflation: float = 1.0
    rotation: bool = False
    half_width: float = 7.28
    lag: int = 4
    iterations: int = 10
    tolerance: float = 1e-3
    variance: float = 0.02

    def scores(self, **kept: Any) -> Outputs:
        """The time-mean RMSE of each `*mean`, and the spread of each `*std`."""
        scores = {}
        for name, series in kept.items():
            if name.endswith("mean"):
                name, series = name.replace("mean", "rmse"), np.asarray(series) - self.truth
            rms = np.sqrt(np.mean(np.asarray(series) ** 2, axis=1))
            scores[name.replace("std", "spread")] = rms[self.burn_in :].mean()
        return scores


class Glacier(NamedTuple):
    """An ensemble of flowlines from a divide to a front, each run for `years` steps of a year."""

    x: np.ndarray
    thickness: np.ndarray
    bed: np.ndarray
    log_friction: np.ndarray
    mass_balance: np.ndarray
    years: int
    substeps: int = 1
    viscosity: float | None = None
    friction_exponent: float = 1.0
    rate_factor: float = 2e-17


class Linear(NamedTuple):
    """x ← `model` x + noise and y = `operator` x + noise, from a standard normal x."""

    model: np.ndarray
    operator: np.ndarray
    values: np.ndarray
    model_variance: float = 0.1
    variance: float = 0.5
