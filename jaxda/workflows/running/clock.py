"""Model time, and the dates that it may stand for."""

import math
from typing import Any

import numpy as np

from jaxda.errors import InputError
from jaxda.io.dates import calendar_name, format_dates, parse_date, parse_duration
from jaxda.io.observations import ObservationTable
from jaxda.workflows.running import settings


class Clock:
    """`start` and `end` are in model time, which reads 0 at the start if that is a date."""

    def __init__(self, given: settings.Time) -> None:
        self.unit, self.calendar = given.unit, calendar_name(given.calendar)
        self.date = given.start if isinstance(given.start, str) else None
        self.start = 0.0 if isinstance(given.start, str) else given.start
        if self.date is not None and self.unit is None:
            raise InputError('time.start is a date, so give the unit of model time: unit = "day".')
        self.end = math.inf if given.end is None else self._model_time(given.end)
        if self.date is not None:
            parse_date(self.date, "time.start", self.calendar)
        if self.end < self.start:
            raise InputError("time.end is before time.start.")

    @property
    def seconds(self) -> float:
        """In one unit of model time."""
        if not (seconds := parse_duration(self.unit or "", "time.unit")):
            raise InputError("time.unit must be longer than zero.")
        return seconds

    def times_of(self, table: ObservationTable) -> np.ndarray:
        if table.time is None:
            raise InputError('The observations have no times. Name them: columns = {time = "…"}.')
        if table.calendar is not None:
            if self.date is None:
                raise InputError(
                    "The observations' times are dates, so [time] needs the background's date and "
                    'the unit of model time: start = 2020-06-09T12:00:00 and unit = "day".'
                )
            return table.model_time(self.date, f"{self.seconds:f}s", self.calendar)
        if self.unit and table.time_unit:
            return table.time * (parse_duration(table.time_unit, "The times' unit") / self.seconds)
        return table.time

    def coordinate(self, times: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Model times as CF values and attributes."""
        if self.date is None:
            return times, {"long_name": "model time" + (f" ({self.unit})" if self.unit else "")}
        origin = np.array([parse_date(self.date, "time.start", self.calendar)])
        units = f"seconds since {format_dates(origin, self.calendar)[0]}"
        attributes = {"standard_name": "time", "units": units, "calendar": self.calendar}
        return np.round(times * self.seconds, 6), attributes

    def _model_time(self, end: float | str) -> float:
        if not isinstance(end, str):
            return end
        if self.date is None:
            raise InputError("time.end is a date, so time.start must be one too.")
        first = parse_date(self.date, "time.start", self.calendar)
        return (parse_date(end, "time.end", self.calendar) - first) / self.seconds
