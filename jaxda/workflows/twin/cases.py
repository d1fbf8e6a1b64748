"""The named twin experiments, each with the settings that suit it."""

from functools import partial

from jaxda.workflows.twin.experiment import Case
from jaxda.workflows.twin.lorenz import lorenz63, lorenz96

CASES = {
    "lorenz63": Case(
        "Lorenz-63, all observed every 0.25",
        lorenz63,
        cycles=2000,
        burn_in=16.0,
        tuned={
            "etkf": {"members": 10, "inflation": 1.02, "rotation": True},
            "3dvar": {"static": 0.1},
        },
    ),
    "lorenz96": Case(
        "Lorenz-96, 40 variables, all observed every 0.05",
        lorenz96,
        cycles=2000,
        burn_in=20.0,
        tuned={
            "letkf": {"members": 7, "inflation": 1.04, "rotation": True, "half_width": 7.28},
            "etkf": {"members": 24, "inflation": 1.02, "rotation": True},
            "3dvar": {"static": 0.02},
        },
    ),
    "lorenz96-sparse": Case(
        "Lorenz-96, 40 variables, all observed every 0.2",
        partial(lorenz96, every=4),
        cycles=1000,
        burn_in=20.0,
        tuned={
            "letkf": {"members": 20, "inflation": 1.08, "rotation": True, "half_width": 10.0},
            "3dvar": {"static": 0.1},
        },
    ),
    "lorenz96-very-sparse": Case(
        "Lorenz-96, 40 variables, all observed every 0.6",
        partial(lorenz96, every=12),
        cycles=1000,
        burn_in=20.0,
        tuned={
            "letkf": {"members": 25, "inflation": 1.2, "rotation": True, "half_width": 5.0},
            "3dvar": {"static": 0.5},
        },
    ),
}
