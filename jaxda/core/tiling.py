"""The state's places in small tiles, each with its nearby observations, in cache-sized chunks."""

import functools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core import platform
from jaxda.core.locations import Placement, first_slots, in_groups
from jaxda.core.neighbours import Period, compact_order, find_neighbours, stack_tables
from jaxda.core.networks import Network, search_input, search_space
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.tapers import Taper
from jaxda.linalg.sharding import device_count

_PLACES_IN_TILE = 16
_MOST_IN_ONE_TILE = 48
_CHUNK_NUMBERS = 100_000  # within a core's second-level cache


class Tiling(eqx.Module):
    """Axes: c chunks, t tiles in a chunk, P places in a tile, r state numbers at a place, U
    observations near a tile, and `layouts`, which is 1 unless the observations move.

    Attributes:
        rows: where each place's numbers are in the flat state.
        global_rows: the same for the numbers that have no place.
        slots: where each number of the state is in `rows`, flattened, followed by `global_rows`.
        neighbours: where each tile's observations are in the cycle's batch, padded with −1.
        halos: for each device, all the `neighbours` of its share of the chunks, in order.
        reach: how far the search went.
        count: how many places there are. They come first in `places`, and repeats fill it up.
    """

    places: Float[Array, "c t P d"]
    rows: Int[Array, "c t P r"]
    global_rows: Int[Array, " g"]
    slots: Int[Array, " n"]
    observation_places: Float[Array, "layouts p d"]
    neighbours: Int[Array, "layouts c t U"]
    halos: Int[Array, "layouts devices h"] | None
    reach: Float[Array, ""]
    period: Period = eqx.field(static=True)
    count: int = eqx.field(static=True)


def make_tiling(problem: Problem, schedule: Schedule, taper: Taper, members: int) -> Tiling:
    """Check that everything has a place, and search. The last few searches are remembered."""
    budget = platform.at_once(_CHUNK_NUMBERS)
    return _search(*search_input(problem, schedule, taper), members, budget, device_count())


@functools.lru_cache(maxsize=4)
def _search(
    placement: Placement,
    networks: tuple[Network, ...],
    reach: float | None,
    members: int,
    budget: int,
    devices: int,
) -> Tiling:
    coordinates, rows, global_rows, targets, reach, period = search_space(
        placement, networks, reach
    )
    size = math.ceil(len(coordinates) / math.ceil(len(coordinates) / _PLACES_IN_TILE))
    if max(len(coordinates), targets.shape[1]) <= _MOST_IN_ONE_TILE:
        size = math.ceil(len(coordinates) / devices)  # several would cost more in overheads
    tiles = in_groups(compact_order(coordinates, size), size)
    tables = [find_neighbours(coordinates[tiles], each, period, reach) for each in targets]
    neighbours = stack_tables(tables)
    most = neighbours.shape[-1]

    # What the recurrence keeps of a tile: Y and Yᵀ, and for each row its weights and five vectors.
    numbers = 2 * most * members + size * rows.shape[1] * (2 * most + 5 * members)
    count = math.ceil(len(tiles) / devices / max(1, budget // numbers))
    chunks = in_groups(np.arange(len(tiles)), math.ceil(len(tiles) / devices / count))
    chunks = np.pad(chunks, [(0, -len(chunks) % devices), (0, 0)], constant_values=len(tiles) - 1)
    rows = rows[tiles[chunks]]

    slots = first_slots(rows, global_rows).astype(np.int32)
    # NumPy arrays, since a remembered result must belong to no trace, device or precision.
    arrays = (coordinates[tiles[chunks]], np.maximum(rows, 0), global_rows.astype(np.int32), slots)
    neighbours = neighbours[:, chunks]
    found = (np.nan_to_num(targets), neighbours, _halos(neighbours, devices), np.array(reach))
    return Tiling(*arrays, *found, period, len(coordinates))  # type: ignore[arg-type]


def _halos(neighbours: np.ndarray, devices: int) -> np.ndarray | None:
    if devices == 1:
        return None
    lists = [
        np.unique(each) for each in np.maximum(neighbours, 0).reshape(len(neighbours) * devices, -1)
    ]
    most = max(map(len, lists))
    table = np.stack([np.pad(each, (0, most - len(each)), mode="edge") for each in lists])
    return table.reshape(len(neighbours), devices, most)
