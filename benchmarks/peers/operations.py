"""The useful floating-point operations of each task, whoever does it and however.

They are those of the textbook's matrix products, model steps and tridiagonal solves. Factorisations
and the ice model's other arithmetic count as nothing, so an algorithm gains no credit for waste.
"""

from .tasks import Glacier, Linear, Outputs, Twin

_STEP = 29  # for one variable of Lorenz-96, in one step of RK4
_GRADIENT = 3  # steps: the model's, and twice that for the adjoint's
_TRIDIAGONAL = 8  # for one unknown


def etkf(twin: Twin, outputs: Outputs) -> float:
    """The step, YYᵀ and the transform of the anomalies."""
    count = len(twin.members)
    return twin.values.size * count * (_STEP * twin.every + 4 * count)


def letkf(twin: Twin, outputs: Outputs) -> float:
    """The step and, at each place, YYᵀ and the transform of its anomalies."""
    count, near = len(twin.members), 2 * int(2 * twin.half_width) + 1
    return twin.values.size * count * (_STEP * twin.every + 2 * count * (near + 1))


def ienks(twin: Twin, outputs: Outputs) -> float:
    """In each iteration, the ETKF's work over the whole window."""
    count, steps = len(twin.members), twin.every * twin.lag
    return float(outputs["iterations"]) * twin.members.size * (_STEP * steps + 4 * count)


def var4d(twin: Twin, outputs: Outputs) -> float:
    steps = float(outputs["evaluations"]) * twin.every * twin.lag
    return steps * twin.values.shape[1] * _STEP * _GRADIENT


def ice(glacier: Glacier, outputs: Outputs) -> float:
    return _TRIDIAGONAL * float(outputs["unknowns"])


def kalman_filter(linear: Linear, outputs: Outputs) -> float:
    """MPMᵀ, HP, HPHᵀ, the gain and its product with HP."""
    p, n = linear.operator.shape
    return len(linear.values) * (4 * n**3 + 4 * p * n**2 + 4 * p**2 * n)


def kalman_smoother(linear: Linear, outputs: Outputs) -> float:
    """The filter's, then the smoother's gain and its two products with a covariance."""
    return kalman_filter(linear, outputs) + len(linear.values) * 6 * len(linear.model) ** 3
