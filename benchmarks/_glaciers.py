"""Hard glaciers for `jaxda.invert`.

The synthetic ones owe nothing to the flow model. Each is drawn from a table of bed, driving stress
and speed that caricatures a kind of outlet, and is then given undulations that reverse the slope,
noise, gaps and outliers. JAXDA_REFERENCE_DATA adds Thwaites, Pine Island and Arolla.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from jaxda.io.profile import read_profile

Columns = dict[str, np.ndarray]
FREEBOARD = 1 - 917 / 1028


class Outlet(NamedTuple):
    km: list[float]  # the last is the grounding line, or the end
    bed: list[float]  # m
    stress: list[float]  # kPa
    speed: list[float]  # m/yr
    end_thickness: float  # m
    undulation: float  # standard deviation of the surface, m
    shelf: tuple[float, float] = (0, 0)  # length in km and speed at its front


# fmt: off
OUTLETS = {
    "deep fast trough": Outlet(
        [0, 200, 420, 500, 535, 550], [100, -100, -200, -1000, -1400, -900],
        [3, 55, 90, 180, 330, 200], [0.5, 35, 200, 900, 3500, 12000], 1030, 8),
    "steep tidewater": Outlet(
        [0, 100, 170, 200, 220], [600, 500, 200, -600, -600],
        [20, 110, 170, 350, 200], [3, 50, 300, 3000, 8000], 700, 12),
    "floating tongue": Outlet(
        [0, 200, 380, 440, 460], [0, -100, -200, -350, -500],
        [5, 55, 85, 120, 80], [1, 20, 120, 600, 1150], 565, 5, (60, 1250)),
    "cold mountain outlet": Outlet(
        [0, 400, 680, 760, 800], [0, -500, -300, -1800, -1500],
        [8, 70, 150, 260, 200], [0.3, 4, 25, 400, 820], 1690, 8, (200, 600)),
    "thick slow basin": Outlet(
        [0, 300, 600, 720, 760], [-500, -900, -800, -1400, -1900],
        [10, 85, 130, 170, 120], [0.5, 6, 50, 350, 800], 2135, 6, (120, 1700)),
    "stream over lakes": Outlet(
        [0, 300, 450, 520, 800, 1000], [500, -500, -900, -1000, -1500, -900],
        [30, 90, 5, 110, 35, 70], [2, 12, 25, 70, 130, 850], 1015, 5),
    "ice plain": Outlet(
        [0, 150, 280, 400, 550], [-900, -800, -700, -680, -650],
        [35, 40, 15, 4, 1.5], [5, 60, 400, 450, 300], 735, 2, (100, 380)),
    "stagnant stream": Outlet(
        [0, 120, 220, 300, 500], [-900, -800, -700, -650, -600],
        [35, 25, 18, 14, 6], [8, 60, 30, 3, 2], 680, 2),
    "short tidewater": Outlet(
        [0, 10, 25, 35, 40], [1500, 700, -100, -400, -250],
        [100, 180, 220, 200, 150], [20, 300, 900, 2000, 4000], 320, 6),
    "land margin": Outlet(
        [0, 150, 300, 370, 395, 400], [300, 200, 100, 0, 200, 250],
        [5, 60, 90, 120, 120, 80], [1, 30, 80, 130, 90, 5], 15, 6),
    "valley glacier": Outlet(
        [0, 1, 2.5, 4.5, 5], [3100, 2850, 2650, 2520, 2500],
        [60, 150, 170, 130, 50], [1, 20, 45, 20, 2], 10, 1.5),
}
# fmt: on


def outlet(name: str, rows: int, *, noise: float = 0.0, seed: int = 0) -> Columns:
    """Columns for `Profile.from_arrays`. `noise=1` is 1% + 1 m/yr in speed and 2 m in height."""
    spec, rng = OUTLETS[name], np.random.default_rng(seed)
    knots = 1e3 * np.array(spec.km)
    x = np.linspace(0, knots[-1] + 1e3 * spec.shelf[0], 8000)
    inland, out = np.minimum(x, knots[-1]), np.maximum(x - knots[-1], 0)
    bed, stress, log_speed = (
        PchipInterpolator(knots, values)(inland)
        for values in (spec.bed, 1e3 * np.array(spec.stress), np.log(spec.speed))
    )
    surface = np.full(x.size, spec.bed[-1] + spec.end_thickness, float)
    for i in np.flatnonzero(out == 0)[:0:-1]:
        depth = max(surface[i] - bed[i], 10)
        surface[i - 1] = surface[i] + stress[i] * x[1] / (917 * 9.81 * depth)
    thickness = np.maximum(surface - bed, 10)

    def ripples(thicknesses: float) -> np.ndarray:
        along = np.cumsum(x[1] / np.maximum(thickness, thickness.mean() / 3))
        field = gaussian_filter1d(rng.normal(size=int(10 * along[-1]) + 2), 10 * thicknesses)
        return np.interp(10 * along, np.arange(field.size), field / field.std())

    fade = np.tanh((knots[-1] - inland) / (10 * spec.end_thickness))
    surface += spec.undulation * fade * ripples(1.5)
    bed += 0.05 * thickness * fade * ripples(2)
    thickness = np.maximum(surface - bed, 1)
    if spec.shelf[0]:
        shelf = spec.end_thickness * (0.35 + 0.65 * np.exp(-4 * out / out[-1]))
        thickness = np.where(out > 0, shelf, thickness)
        surface = np.where(out > 0, surface[-1] + FREEBOARD * (shelf - shelf[0]), surface)
        log_speed += np.log(spec.shelf[1] / spec.speed[-1]) * out / out[-1]
    speed = np.exp(log_speed + 0.02 * ripples(3))

    distance = np.linspace(0, x[-1], rows)
    surface, thickness, speed = (np.interp(distance, x, v) for v in (surface, thickness, speed))
    errors = noise * rng.normal(size=(3, rows))
    return {
        "distance": distance,
        "surface": surface + 2 * errors[0],
        "thickness": thickness,
        "speed": np.abs(speed * (1 + 0.01 * errors[1]) + errors[2]),
    }


def damaged(columns: Columns, seed: int = 0) -> Columns:
    """Blank both ends and the middle, and halve or double one speed in fifty."""
    rng, speed = np.random.default_rng(seed), columns["speed"].copy()
    speed *= rng.choice([1, 0.5, 2], speed.size, p=[0.98, 0.01, 0.01])
    t = np.linspace(0, 1, speed.size)
    speed[(t < 0.08) | (np.abs(t - 0.55) < 0.08) | (t > 0.97)] = np.nan
    return columns | {"speed": speed}


def rough(columns: Columns, seed: int = 0) -> Columns:
    """Errors of maps, which persist over a few rows: 15% in thickness, 5 m, and 5% in speed."""
    noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=(3, 20_000)), 3)
    noise = noise[:, : columns["speed"].size] / noise.std()
    return {
        "distance": columns["distance"],
        "surface": columns["surface"] + 5 * noise[0],
        "thickness": columns["thickness"] * np.exp(0.15 * noise[1]),
        "speed": columns["speed"] * np.exp(0.05 * noise[2]),
    }


def rows(columns: Columns, selection: slice | np.ndarray) -> Columns:
    return {name: values[selection] for name, values in columns.items()}


def cases() -> Iterator[tuple[str, Columns]]:
    for name in OUTLETS:
        yield name, outlet(name, 1500)
        yield f"{name}, 25 rows", outlet(name, 25, seed=1)
        yield f"{name}, noisy with gaps", damaged(outlet(name, 600, noise=1, seed=2))
        yield f"{name}, 20,000 noisy rows", outlet(name, 20_000, noise=1, seed=3)
        yield f"{name}, rough", rough(outlet(name, 800, seed=4))
    yield from _idealised()
    if folder := os.environ.get("JAXDA_REFERENCE_DATA"):
        yield from _real(Path(folder) / "glaciers")


def _idealised() -> Iterator[tuple[str, Columns]]:
    t = np.linspace(0, 1, 201)
    dome = 3000 * (1 - (0.999 * t) ** (4 / 3)) ** (3 / 8)
    for name, (length, surface, thickness, speed) in {
        "dome": (750e3, dome, dome, 0.1 * 750e3 * t / dome),
        "slab": (50e3, 2000 - 500 * t, 1000, 300),
        "slab slower than its deformation": (50e3, 3000 - 1000 * t, 1000, 20),
        "level slab": (50e3, 1500, 1000, 100 + 100 * t),
        "surge front": (20e3, 2000 - 800 * t, 250, np.where(t < 0.6, 1500, 30)),
        "three speeds": (50e3, 2000 - 500 * t, 1000, np.where(200 * t % 80 == 0, 300, np.nan)),
    }.items():
        columns = {"surface": surface, "thickness": thickness, "speed": speed}
        yield name, {"distance": length * t} | {k: v + 0 * t for k, v in columns.items()}
    yield "four rows", outlet("short tidewater", 4)


def _real(folder: Path) -> Iterator[tuple[str, Columns]]:
    for name in ("thwaites", "pine_island"):
        profile = read_profile(folder / f"{name}.csv")
        keys = ("distance", "surface", "thickness", "bed", "speed")
        real = {k: getattr(profile, k) for k in keys if getattr(profile, k) is not None}
        size, rng = profile.x.size, np.random.default_rng(0)
        errors = rng.normal(size=(2, size))
        noisy = {
            "surface": real["surface"] + 3 * errors[0],
            "speed": real["speed"] * (1 + 0.03 * errors[1]),
        }
        yield name, real
        yield f"{name}, upper third", rows(real, slice(size // 3))
        yield f"{name}, lower part", rows(real, slice(2 * size // 5, None))
        yield f"{name}, 20 rows", rows(real, slice(None, None, size // 20 + 1))
        yield f"{name}, uneven", rows(real, rng.random(size) < 0.2)
        yield f"{name}, gaps", damaged(real)
        yield f"{name}, noisy", real | noisy
        yield f"{name}, rough", rough(real)
        yield f"{name}, ten times slower", real | {"speed": real["speed"] / 10}
    x, bed, surface, _ = np.loadtxt(folder / "arolla100.dat", unpack=True)
    speed = 60 * np.sin(np.pi * x / x[-1]) ** 2  # the file has none
    yield "arolla", {"distance": x, "surface": surface, "bed": bed, "speed": speed}
