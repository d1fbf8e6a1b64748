"""Refuse values that no glacier has, naming the unit that they are likely to be in."""

import numpy as np

from jaxda.errors import InputError
from jaxda.io.flowline.records import FREEBOARD, QUANTITIES, Records


def check_ranges(records: Records) -> None:
    """Check the size of every quantity, more strictly where its unit was assumed."""
    top = {quantity: _largest(values) for quantity, values in records.values.items()}
    for quantity, values in records.values.items():
        unit, limit = QUANTITIES[quantity]
        if top[quantity] > limit:
            i = np.nanargmax(np.abs(values))
            smaller = {"mass_balance": '"mm w.e./yr"', "distance": "m", "width": "m"}
            likely = smaller.get(quantity, "ft" if unit == "m" else "mm/yr")
            if quantity not in records.assumed:
                likely = unit
            raise InputError(
                f"the {quantity} of {values[i]:g} {unit} at {records.row(i)} is impossible. "
                f"Correct it or, if the unit is wrong, give it, as in --unit {quantity}={likely}."
            )

    def doubt(quantity: str, implausible: bool, *likely: str) -> None:
        if implausible and quantity in records.assumed and top[quantity] > 0:
            raise _doubt(quantity, f"reaches {top[quantity]:.3g}", likely)

    if not records.values.keys() & {"surface", "thickness"}:
        return
    thickness = top.get("thickness") or _largest(
        records.get("surface") - np.fmax(records.get("bed"), records.get("base"))
    )
    doubt("thickness", thickness < 5, "km")
    doubt("surface", top.get("surface", 0) < 9 and not 5 < thickness < 90, "km")
    doubt("bed", top.get("bed", 0) < 3 and thickness > 100 and _span(records.get("bed")) > 0, "km")
    doubt("width", top.get("width", 0) < max(20, thickness / 5), "km")
    for quantity, likely in (("mass_balance", '"mm w.e./yr"'), ("elevation_trend", "mm/yr")):
        doubt(quantity, _typical(records.get(quantity)) > 30, likely)
    doubt("mass_balance", top.get("mass_balance", 0) < 5e-4, '"kg m-2 s-1"', "m/s")
    doubt("elevation_trend", top.get("elevation_trend", 0) < 1e-5, "m/s")
    _check_length(records, thickness)


def check_speeds(records: Records) -> None:
    """Tell slow ice from fast ice in another unit, which only the geometry can do."""
    top = _largest(records.get("speed"))
    if "speed" not in records.assumed or not 0 < top < 50:
        return
    surface, thickness = records.values["surface"], records.values["thickness"]
    near_flotation = (surface - thickness < -100) & (surface - FREEBOARD * thickness < 100)
    if top < 2e-3:
        raise _doubt("speed", f"reaches only {top:.3g}", ("m/s",))
    if top < 0.5:
        raise _doubt("speed", f"reaches only {top:.3g}", ("m/d", "km/yr"))
    if near_flotation.any():
        raise _doubt("speed", f"reaches only {top:.3g} on a marine outlet", ("m/d", "km/yr"))
    records.notes.append(
        f"The speed reaches only {top:.3g} m/yr. If it is in m/d, use --unit speed=m/d."
    )


def _check_length(records: Records, thickness: float) -> None:
    length = _span(records.get("distance"))
    shortest = thickness
    if "distance" in records.assumed:
        base = np.fmin(records.get("bed"), records.get("surface") - records.get("thickness"))
        ratio = 8 if np.any(base < -100) else 2
        shortest = max(50, min(ratio * thickness, 3000), _span(records.get("surface")) / 2)
    if length < shortest and "distance" not in records.confirmed:
        raise _doubt("distance", f"spans {length:.4g} on ice {thickness:.0f} m thick", ("km",))


def _doubt(quantity: str, finding: str, likely: tuple[str, ...]) -> InputError:
    unit = QUANTITIES[quantity].unit
    names = " or ".join(name.strip('"') for name in likely)
    return InputError(
        f"the {quantity} {finding}, which is implausible in {unit}. It is probably in {names}: "
        f"say so with --unit {quantity}={likely[0]}, or confirm with --unit {quantity}={unit}."
    )


def _largest(values: np.ndarray) -> float:
    return float(np.nanmax(np.abs(values), initial=0))


def _typical(values: np.ndarray) -> float:
    return 0.0 if np.isnan(values).all() else float(np.nanmedian(np.abs(values)))


def _span(values: np.ndarray) -> float:
    return 0.0 if np.isnan(values).all() else float(np.nanmax(values) - np.nanmin(values))
