"""A first guess at a marine ice sheet, from which a spin-up is short."""

import numpy as np

from jaxda.errors import InputError
from jaxda.models.ice.flowline import as_field
from jaxda.models.ice.ice_sheet import IceSheet, State
from jaxda.models.ice.physics import GLEN_EXPONENT


def marine_profile(model: IceSheet, state: State, grounding_line: float) -> np.ndarray:
    """The thickness of a steady sheet from a divide to `grounding_line`, and of its shelf.

    Friction alone bears the driving stress on the bed of `state`, and the shelf is van der Veen's.
    The sheet is as if held there: the model will move its grounding line.

    Args:
        model: with one positive `mass_balance`, and no `width` or a constant one.
        state: a dict with `bed` and `log_friction`. It needs no `thickness`.
        grounding_line: its position, m, over a bed below sea level.
    """
    line, ice = model.flowline, model.flowline.ice
    x, rate = np.asarray(line.x, float), model.mass_balance
    varies = model.width is not None and model.width.ndim
    if callable(rate) or rate.ndim or not rate > 0 or varies:
        raise InputError("A marine profile needs one positive `mass_balance`, and one `width`.")
    bed, log_friction = (
        np.asarray(as_field(line, k, state[k]), float) for k in ("bed", "log_friction")
    )
    last = int(np.searchsorted(x, grounding_line))
    if not (0 < last < x.size and bed[last] < 0):
        raise InputError("`grounding_line` must be on the flowline, over a bed below sea level.")
    flux = float(rate) * (x - x[0])
    weight, ratio = float(ice.density * ice.gravity), float(ice.density / ice.water_density)

    thickness = np.full(x.size, -bed[last] / ratio)
    for i in range(last, 0, -1):
        drag = 10 ** log_friction[i] * (flux[i] / thickness[i]) ** (
            1 / float(line.friction_exponent)
        )
        squared = thickness[i] ** 2 + 2 * drag / weight * (x[i] - x[i - 1])
        thickness[i - 1] = max(np.sqrt(squared) + bed[i] - bed[i - 1], 1.0)

    n = GLEN_EXPONENT
    spreading = float(np.mean(ice.rate_factor)) * (weight * (1 - ratio) / 4) ** n / float(rate)
    shelf, start = flux[last:], flux[last] / thickness[last]
    speed = start ** (n + 1) + spreading * (shelf ** (n + 1) - shelf[0] ** (n + 1))
    thickness[last:] = shelf / speed ** (1 / (n + 1))
    return thickness
