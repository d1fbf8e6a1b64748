"""NumPy and LAPACK, batched; and for 4D-Var, the adjoint written by hand with SciPy's L-BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .flowline import Flowlines
from .tasks import DT, FORCING, Glacier, Outputs, Run, Twin
from .textbook import Textbook


def _scan(work: Callable[..., Any], carry: Any, inputs: tuple) -> tuple[Any, tuple]:
    outputs = []
    for each in zip(*inputs, strict=True):
        carry, output = work(carry, each)
        outputs.append(output)
    return carry, tuple(map(np.array, zip(*outputs, strict=True)))


def _while_loop(unfinished: Callable[..., Any], work: Callable[..., Any], carry: Any) -> Any:
    while unfinished(carry):
        carry = work(carry)
    return carry


def _ensemble(method: str, twin: Twin) -> Run:
    book = Textbook(twin, np, _scan, _while_loop)

    def run() -> Outputs:
        noise = np.random.default_rng(0).normal(size=book.noise_shape())
        return book.outputs(*getattr(book, method)(twin.members, twin.values, noise))

    return run


etkf, letkf, ienks = (partial(_ensemble, method) for method in ("etkf", "letkf", "ienks"))


def var4d(twin: Twin) -> Run:
    """The control, the pairs that L-BFGS keeps and the test that stops it are as in jaxda."""
    # This brings JAX with it, which would count in the other tasks' memory.
    from jaxda.models.by_hand import lorenz96
    from jaxda.models.by_hand.var4d import Window, cost_and_gradient

    step, adjoint = (partial(f, dt=DT, forcing=FORCING) for f in (lorenz96.step, lorenz96.adjoint))
    identity, scale = np.eye(twin.values.shape[1]), twin.variance**0.5

    def analyse(window: Window) -> np.ndarray:
        steepness = np.inf

        def cost(v: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal steepness
            value, slope = cost_and_gradient(window.background + scale * v, window, step, adjoint)
            steepness = scale * np.linalg.norm(slope)
            return value, scale * slope

        def stop_if_flat(v: np.ndarray) -> None:
            if steepness <= twin.tolerance:
                raise StopIteration

        options = {"maxcor": 20, "ftol": 0, "gtol": 0, "maxiter": 500}
        zero = np.zeros(len(identity))
        found = minimize(
            cost, zero, method="L-BFGS-B", jac=True, callback=stop_if_flat, options=options
        )
        return window.background + scale * found.x

    def run() -> Outputs:
        start, means = twin.members.mean(axis=0), []
        for cycle, y in enumerate(twin.values):
            steps = twin.every * min(cycle + 1, twin.lag)
            states = [
                analyse(Window(start, identity / twin.variance, {steps: y}, identity, identity))
            ]
            for _ in range(steps):
                states.append(step(states[-1]))
            start = states[twin.every if cycle + 1 >= twin.lag else 0]
            means.append(states[-1])
        return twin.scores(mean=means) | {"mean": np.array(means)}

    return run


def ice(glacier: Glacier) -> Run:
    def run() -> Outputs:
        flowlines = Flowlines(glacier)
        return {"thickness": flowlines.run(), "unknowns": np.array(flowlines.unknowns)}

    return run
