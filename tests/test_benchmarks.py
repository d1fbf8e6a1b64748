"""The benchmark's own baselines solve the same problems as jaxda, and a fault is reported."""

import numpy as np
import pytest

from benchmarks.peers import problems, with_jaxda, with_numpy
from benchmarks.peers.contest import difference, faults
from benchmarks.peers.rows import ROWS
from benchmarks.peers.worker import Measurement


def twin(**settings):
    return problems.lorenz96(12, 6, 4, inflation=1.05, half_width=2.2, lag=2, **settings)


@pytest.mark.parametrize(
    ("task", "make", "output", "allowed"),
    [
        ("etkf", twin, "members", 1e-12),
        ("letkf", twin, "members", 1e-12),
        # jaxda measures the sensitivity with a rounder ensemble, which matters at second order.
        ("ienks", lambda: twin(spread=0.01, tolerance=1e-6), "members", 1e-7),
        ("var4d", lambda: twin(tolerance=1e-7), "mean", 1e-7),
        ("ice", lambda: problems.marine_ice_sheet(2, 2, nodes=31), "thickness", 1e-10),
        ("ice", lambda: problems.ice_sheet(2, 2, nodes=31), "thickness", 1e-12),
    ],
)
def test_the_baseline_agrees_with_jaxda(task, make, output, allowed):
    problem = make()
    ours, theirs = (getattr(module, task)(problem)() for module in (with_jaxda, with_numpy))
    assert difference(ours, theirs, output) < allowed


def test_a_wrong_answer_and_a_missed_target_are_faults():
    def judge(seconds, thickness):
        ours = Measurement(9.0, 1.0, 0, None, {"thickness": np.ones(2)})
        theirs = Measurement(9.0, seconds, 0, None, {"thickness": np.array([1.0, thickness])})
        return " ".join(faults(ROWS["ice"], {"jaxda": ours, "numpy": theirs}))

    assert judge(6.0, 1.0) == ""
    assert "MISSED" in judge(4.0, 1.0)
    assert "DISAGREES" in judge(6.0, 1.001)
    assert "DISAGREES" in judge(6.0, np.nan)
