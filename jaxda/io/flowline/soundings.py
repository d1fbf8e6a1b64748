"""A first guess of the thickness, where the surface is known but the bed was not sounded."""

import numpy as np

from jaxda.io.flowline.records import FREEBOARD, MOST_FIRN, Records, runs

_LONG = 0.1  # of the profile's length; shorter gaps among dense rows are simply interpolated


def fill_between_soundings(records: Records, sea_level: bool) -> None:
    """Guess the thickness of the rows that `_rows_to_fill` finds.

    On a bed, the guess lies halfway between an even thickness and an even bed, since a bump in the
    surface may be either. Ice is never thicker than its freeboard can float.
    """
    x, surface, thickness, bed = (
        records.get(q) for q in ("distance", "surface", "thickness", "bed")
    )
    known = (thickness >= 0) & np.isfinite(surface)
    fill = _rows_to_fill(records, known & (thickness > 0), sea_level)
    if not fill.any():
        return
    excess, base = surface - FREEBOARD * thickness, surface - thickness
    afloat = known & sea_level & (base < 0) & (excess < MOST_FIRN) & ~(base - bed < 5)
    grounded = known & ~afloat if np.any(known & ~afloat) else known

    def even(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.interp(x, x[among], values[among])

    floor = np.where(afloat, bed, base)
    even_thickness = even(thickness, grounded)
    on_even_bed = surface - even(floor, grounded | (known & np.isfinite(floor)))
    guess = np.maximum((even_thickness + on_even_bed) / 2, even_thickness / 3)
    if sea_level:
        firn = even(excess, afloat) if afloat.any() else 0.0
        floating = np.maximum(surface - firn, surface / 2) / FREEBOARD
        near_shelf = even(1.0 * afloat, known)
        guess = np.where(near_shelf > 0, np.maximum(on_even_bed, even_thickness / 3), guess)
        guess = np.where(near_shelf == 1, floating, np.minimum(guess, floating))
    records.values["thickness"] = np.where(fill, guess, thickness)
    records.note(fill, "Guessed the thickness of {} from the surface and the soundings.")


def _rows_to_fill(records: Records, ice: np.ndarray, sea_level: bool) -> np.ndarray:
    """Long gaps; or, if soundings are sparse, every gap and the moving ice just beyond them."""
    x, surface, thickness = (records.get(q) for q in ("distance", "surface", "thickness"))
    missing = np.isnan(thickness) & (surface > (2 if sea_level else -np.inf))
    if ice.sum() < 2:
        return np.zeros_like(missing)
    first, last = x[ice][[0, -1]]
    inside = missing & (x > first) & (x < last)
    if inside.sum() >= ice.sum():
        reach = 1.5 * np.diff(x[ice]).max()
        moving = np.abs(records.get("speed")) > 0
        start, stop = x[moving | ice][[0, -1]]
        return missing & (x >= max(start, first - reach)) & (x <= min(stop, last + reach))
    for a, b in runs(inside):
        inside[a:b] = b - a > 3 and x[b - 1] - x[a] > _LONG * (last - first)
    return inside
