"""Turn velocities into speeds along the flow, with NaN where there is no observation."""

import numpy as np

from jaxda.errors import InputError
from jaxda.io.flowline.gaps import out_of_line
from jaxda.io.flowline.ordering import MIN_ROWS
from jaxda.io.flowline.records import Records

_SLOW = 5.0  # m/yr; next to ice this slow, a zero may be a true value


def clean_speeds(records: Records) -> None:
    """Clean the speeds of rows that are already in the order of flow."""
    speed = records.values["speed"]
    # A fill value repeats, so each distinct value gets one vote.
    if np.nansum(np.sign(np.unique(speed))) < 0:
        speed = records.values["speed"] = 0.0 - speed
        records.notes.append("The velocities are negative: took their size as the speed.")

    head = int(np.argmax(speed >= 0))
    reverse = np.unique(speed[:head][speed[:head] < 0])
    summit = np.argmax(records.values["surface"])
    if len(reverse) > 2 and summit > head / 2 and len(speed) - head >= MIN_ROWS:
        records.note(np.arange(len(speed)) < head, "Left out {} beyond the divide.")
        records.keep(slice(head, None))
        speed = records.values["speed"]

    backwards = speed < 0
    records.note(backwards, "Took velocities against the flow as gaps in {}.")
    speed = np.where(backwards, np.nan, speed)
    dropout = out_of_line(speed, speed == 0, tolerance=_SLOW)
    records.note(dropout, "Took speeds of exactly zero amid moving ice as gaps in {}.")
    speed = records.values["speed"] = np.where(dropout, np.nan, speed)
    if not np.any(speed > 0):
        raise InputError(
            "there is no valid speed on the glacier: every value is empty, zero or a placeholder."
        )
    records.note(np.isnan(speed), "No speed in {}.")
