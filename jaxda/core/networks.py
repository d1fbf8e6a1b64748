"""The places of the state and of the observations, checked and ready for a neighbour search."""

import math

import numpy as np

from jaxda.core.arrays import HostArray, known
from jaxda.core.locations import Placement, group_by_place, place_state
from jaxda.core.neighbours import Period, wrap
from jaxda.core.places import Points
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.tapers import Taper
from jaxda.errors import InputError

_MOST_PAIRS_WITHOUT_SEARCH = 1_000_000

Network = tuple[Points, int, HostArray | int]
"""An instrument's places, its values a row, and its rows by cycle if it moves, else its slots."""


def search_input(
    problem: Problem, schedule: Schedule, taper: Taper
) -> tuple[Placement, tuple[Network, ...], float | None]:
    """The places of the state and of the observations, checked, and the reach if it is known."""
    placement = place_state(problem.locations, problem.background.layout)
    spaces = {places.space for places, _ in placement if places is not None}
    if not spaces:
        raise InputError("Localisation needs the state's `locations`: give them to the Problem.")
    networks: list[Network] = []
    for (name, instrument), rows in zip(problem.instruments.items(), schedule.rows, strict=True):
        if instrument.locations is None:
            raise InputError(f"Localisation needs `locations`, but `{name}` has none.")
        width = instrument.values.shape[1]
        moves = len(instrument.locations) != width
        networks.append((instrument.locations, width, HostArray(rows) if moves else rows.shape[1]))
        spaces.add(instrument.locations.space)
    if len(spaces) > 1:
        raise InputError(
            "All `locations` must lie in the same space, but there are "
            f"{' and '.join(sorted(spaces))}."
        )
    scale = known(taper.width)
    reach = taper.reach if scale is None else taper.widths_in_support * float(scale)
    return placement, tuple(networks), reach


def search_space(
    placement: Placement, networks: tuple[Network, ...], reach: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, Period]:
    """`group_by_place`, the observations' places, the reach and the period. Places are wrapped."""
    period = networks[0][0].period
    coordinates, rows, global_rows = group_by_place(placement)
    targets = _observation_places(networks)
    if reach is None:
        if len(coordinates) * targets.shape[1] > _MOST_PAIRS_WITHOUT_SEARCH:
            raise InputError(
                "The taper's width is traced, so the neighbour search cannot know how far to go. "
                "Give the taper `reach=`, the largest support that it will have."
            )
        reach = math.inf
    # Near the origin, float32 keeps more digits of the distances.
    origin = np.where([length is None for length in period], coordinates.mean(axis=0).round(), 0)
    coordinates, targets = wrap(coordinates - origin, period), wrap(targets - origin, period)
    return coordinates, rows, global_rows, targets, reach, period


def _observation_places(networks: tuple[Network, ...]) -> np.ndarray:
    """The place of each entry of a batch, (layouts, p, d), with NaN where a slot is empty."""
    parts = []
    for places, width, rows in networks:
        by_row = places.coordinates.reshape(-1, width, len(places.period))
        if isinstance(rows, HostArray):
            part = np.where(rows.values[..., None, None] >= 0, by_row[rows.values], np.nan)
        else:
            part = np.repeat(by_row, rows, axis=0)[None]
        parts.append(part.reshape(len(part), -1, len(places.period)))
    layouts = max(len(part) for part in parts)
    return np.concatenate([np.broadcast_to(p, (layouts, *p.shape[1:])) for p in parts], axis=1)
