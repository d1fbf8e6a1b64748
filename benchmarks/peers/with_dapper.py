"""DAPPER, with its own Lorenz-96 and the statistics that it keeps by default."""

from collections.abc import Callable
from typing import Any

import dapper
import dapper.da_methods as methods
import dapper.mods as modelling
import numpy as np
from dapper.mods.Lorenz96 import step
from dapper.tools import progressbar
from dapper.tools.localization import nd_Id_localization
from dapper.tools.randvars import RV

from .tasks import DT, Outputs, Run, Twin

progressbar.disable_progbar = progressbar.disable_user_interaction = True

_HALF_WIDTHS_PER_RADIUS = 1.82
_BATCH = 2  # neighbours that share one local analysis, as in DAPPER's own Lorenz-96 case


def etkf(twin: Twin) -> Run:
    return _run(twin, methods.EnKF, upd_a="Sqrt")


def letkf(twin: Twin) -> Run:
    return _run(twin, methods.LETKF, loc_rad=twin.half_width / _HALF_WIDTHS_PER_RADIUS)


def ienks(twin: Twin) -> Run:
    """DAPPER stops when ‖Δw‖² < N × `wtol`, and its w has a prior variance of 1 / (N − 1)."""
    count = len(twin.members)
    limit = twin.tolerance**2 / (count * (count - 1))
    return _run(twin, methods.iEnKS, upd_a="Sqrt", Lag=twin.lag, nIter=twin.iterations, wtol=limit)


def _hidden_markov_model(twin: Twin) -> Any:
    cycles, size = twin.values.shape
    observing = {"M": size, "model": lambda members: members, "noise": 1}
    observing["localizer"] = nd_Id_localization((size,), (_BATCH,))
    takes_dicts = dapper.__version__.startswith("1.7")
    return modelling.HiddenMarkovModel(
        modelling.Operator(M=size, model=step, noise=0),
        observing if takes_dicts else modelling.Operator(**observing),
        modelling.Chronology(DT, dko=twin.every, Ko=cycles - 1, BurnIn=0),
        RV(M=size, func=lambda _: twin.members.copy()),
    )


def _run(twin: Twin, kind: Callable[..., Any], **settings: Any) -> Run:
    model = _hidden_markov_model(twin)
    # DAPPER wants a truth at every step, but only that at the observations' times is scored here.
    truth = np.repeat(twin.truth, twin.every, axis=0)
    truth = np.concatenate([truth[:1], truth])

    def run() -> Outputs:
        dapper.set_seed(1)
        method = kind(N=len(twin.members), infl=twin.inflation, rot=twin.rotation, **settings)
        method.assimilate(model, truth, twin.values, liveplots=False)
        error, spread = method.stats.err.rms, method.stats.spread.rms
        series = {"rmse": error.a, "spread": spread.a}
        series |= {"forecast_rmse": error.f, "forecast_spread": spread.f}
        return {name: np.mean(each[twin.burn_in :]) for name, each in series.items()}

    return run
