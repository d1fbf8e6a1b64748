"""Put the rows in order: one to each distance, from upstream to the front."""

import numpy as np

from jaxda.errors import InputError
from jaxda.io.flowline.records import GEOMETRY, Records

MIN_ROWS = 3


def sort_by_distance(records: Records) -> None:
    """Sort the rows, leaving out those with no distance and merging those that share one."""
    unplaced = np.isnan(records.values["distance"])
    records.note(unplaced, "Left out {} with no distance.")
    records.keep(~unplaced)
    distance = records.values["distance"]
    if len(np.unique(distance)) < MIN_ROWS:
        raise InputError(f"a profile needs at least {MIN_ROWS} rows at different distances.")
    steps = np.diff(distance)
    order = np.argsort(distance, kind="stable")
    if steps.min() < 0 < steps.max():
        shape = records.values.get("surface", records.get("thickness"))
        if np.nansum(np.abs(np.diff(shape[order]))) > 3 * np.nansum(np.abs(np.diff(shape))):
            turn = np.argmax(steps * np.sign(np.median(steps)) < 0) + 1
            raise InputError(
                f"the distance turns back at {records.row(turn)}, as if there were several "
                "flowlines. Give one at a time, or another column with --column distance=NAME."
            )
        records.notes.append("Sorted the rows by distance.")
    records.keep(order)
    _merge_repeats(records)


def flows_backwards(records: Records, ice: slice) -> bool:
    """Whether the ice flows towards smaller distances: downhill, or else faster, or thinner."""
    for quantity, sign in (("surface", -1), ("speed", 1), ("thickness", -1)):
        values = records.get(quantity)[ice]
        values = values[np.isfinite(values)]
        if quantity == "speed":
            values = np.abs(values[values != 0])
        if len(values) > 1:
            part = max(len(values) // 4, 1)
            rise = np.median(values[-part:]) - np.median(values[:part])
            noise = np.median(np.abs(np.diff(values, 2))) if len(values) > 8 else 0.0
            if abs(rise) > max(2 * noise, 1.0 if quantity == "surface" else 0.0):
                return bool(sign * rise < 0)
    records.notes.append("Nothing shows the direction of flow: took that of growing distance.")
    return False


def check_one_flank(records: Records) -> None:
    """Refuse a section across a whole dome, where the ice flows both ways."""
    surface = records.values["surface"]
    summit = int(np.argmax(surface))
    behind, ahead = surface[summit] - surface[[0, -1]]
    if behind > max(50, ahead / 3) and summit > len(surface) / 10:
        raise InputError(
            f"the surface falls on both sides of {records.row(summit)}, by {behind:.0f} and "
            f"{ahead:.0f} m, so the profile crosses a divide. Keep the rows on one side of it."
        )


def _merge_repeats(records: Records) -> None:
    distance = records.values["distance"]
    repeat = np.append(False, np.diff(distance) < 1e-6)
    if not repeat.any():
        return
    starts, merged = np.flatnonzero(~repeat), {}
    for quantity, values in records.values.items():
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        clash = high - low > 0.1 * np.nanmax(np.abs(values), initial=0)
        if quantity in (*GEOMETRY, "speed") and clash.any():
            k = np.argmax(clash)
            raise InputError(
                f"{records.row(starts[k])} and {records.row(starts[k] + 1)} are at the same "
                f"distance, where the {quantity} is both {low[k]:g} and {high[k]:g}. Keep one."
            )
        count = np.add.reduceat(np.isfinite(values).astype(int), starts)
        mean = np.add.reduceat(np.nan_to_num(values), starts) / np.maximum(count, 1)
        merged[quantity] = np.where(high > low, mean, low)
    records.note(repeat, "Merged {} with a repeated distance, averaging their values.")
    records.keep(starts)
    records.values = merged
