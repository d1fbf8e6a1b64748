"""Find the numbers that stand for missing values, and fill gaps."""

import numpy as np

from jaxda.io.flowline.records import Records, runs

_HUGE = 1e9
_CERTAIN = (-9999, -9999.9, -9999.99, -99999, -999999, -9999999, -32767, -32768, -888888)
# These can also be true values: a bed at -999 m, say.
_SUSPECT = (-99, -99.9, -99.99, -999, -999.9, -999.99, 9999, 9999.9, 99999, 999999, 32767, 65535)


def blank_placeholders(records: Records) -> None:
    """Replace fill values such as -9999 and 1e20 by NaN, before any change of unit."""
    for quantity, values in records.values.items():
        certain = _is_among(values, _CERTAIN)
        suspect = _is_among(values, _SUSPECT)
        if quantity in ("distance", "x", "y"):
            certain, suspect = np.zeros_like(certain), certain | suspect
        blank = certain | (np.abs(values) >= _HUGE)
        if quantity != "longitude":
            blank |= out_of_line(np.where(blank, np.nan, values), suspect)
        if blank.any():
            records.note(
                blank, f"Took {quantity} values such as {values[blank][0]:g} as gaps in {{}}."
            )
            records.values[quantity] = np.where(blank, np.nan, values)


def out_of_line(values: np.ndarray, suspect: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Those of the `suspect` values that the trusted values on either side do not lead up to."""
    trusted = np.flatnonzero(np.isfinite(values) & ~suspect)
    result = suspect.copy()
    for start, stop in runs(suspect) if len(trusted) else ():
        after = int(np.searchsorted(trusted, start))
        sides = (values[trusted[max(after - 4, 0) : after]], values[trusted[after : after + 4]])
        nearest = np.concatenate([sides[0][-1:], sides[1][:1]])
        steps = np.abs(np.concatenate([np.diff(side) for side in sides]))
        reach = max(3 * np.median(steps) if len(steps) else 0.0, tolerance)
        run = values[start:stop]
        result[start:stop] = (run < nearest.min() - reach) | (run > nearest.max() + reach)
    return result


def interpolate(records: Records, quantity: str, quietly: bool = False) -> None:
    """Fill the gaps of `quantity` linearly, holding the end values; drop it if it is all gaps."""
    if (values := records.values.get(quantity)) is None:
        return
    gap = np.isnan(values)
    if gap.all():
        del records.values[quantity]
        records.notes.append(f"Ignored {quantity}, which has no valid value.")
    elif gap.any():
        along = np.abs(records.values["distance"] - records.values["distance"][0])
        records.values[quantity] = np.interp(along, along[~gap], values[~gap])
        records.note(gap & (not quietly), f"Interpolated {quantity} in {{}}.")


def _is_among(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """Whether each value is one of `fills`, even after a spell in single precision."""
    return np.isin(values, fills) | np.isin(values, np.array(fills, dtype=np.float32))
