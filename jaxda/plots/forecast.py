"""The figure of an ice-sheet forecast."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxda.plots.style import BLUE, GREY, INK, VERMILION, finish_axes, new_figure

if TYPE_CHECKING:
    import xarray as xr


def plot_forecast(data: "xr.Dataset") -> Figure:
    """Three fan charts above; below, what the last one depends on, and the initial drift."""
    figure = new_figure(10.5, 6.2)
    fans, lower = figure.subplots(2, 3)
    if "sea_level" in data:
        name, title, unit, scale = "sea_level", "Rise in sea level", "mm", 1.0
        discharge = "km³/yr", 1e-9
    else:
        name, title, unit, scale = "volume_above_flotation", "Volume above flotation", "km²", 1e-6
        discharge = "km²/yr", 1e-6
    _fan(fans[0], data, "discharge", "Discharge at the grounding line", *discharge)
    _fan(fans[1], data, "grounding_line", "Grounding line", "km", 1e-3)
    _fan(fans[2], data, name, title, f"change, {unit}", scale, change=True)
    if np.allclose(data["grounding_line"], data["distance"][-1]):
        words = "No ice floats, so this is\nthe end of the flowline."
        fans[1].text(0.5, 0.75, words, ha="center", fontsize=9, transform=fans[1].transAxes)
    fans[0].legend(fontsize=8, frameon=False)

    distance, years = data["distance"].values / 1e3, int(data["year"][-1])
    for axes, cause, step, words in (
        (lower[0], "bed", 10.0, "a bed 10 m higher"),
        (lower[1], "log_friction", np.log10(1.1), "10% more friction"),
    ):
        axes.plot(distance, 1e3 * step * scale * data[f"{name}_by_{cause}"], color=BLUE, lw=1.1)
        label = f"{title.lower()}\nby year {years} ({unit})"
        finish_axes(axes, f"Effect of {words} over 1 km", "distance (km)", label)
    lower[2].plot(distance, data["drift"], color=BLUE, lw=0.9, label="model")
    if "observed_trend" in data:
        lower[2].plot(distance, data["observed_trend"], color=VERMILION, lw=1.3, label="observed")
    lower[2].legend(fontsize=8, frameon=False)
    finish_axes(lower[2], "Trend of the surface at the start", "distance (km)", "m/yr")
    for axes in lower:
        axes.axhline(0, color=GREY, lw=0.6, zorder=0)
        axes.yaxis.get_offset_text().set_fontsize(8)
    return figure


def _fan(
    axes: Axes,
    data: "xr.Dataset",
    name: str,
    title: str,
    unit: str,
    scale: float,
    change: bool = False,
) -> None:
    members, central = (
        scale * (series - change * series[..., :1])
        for series in (data[name].values, data[f"{name}_central"].values)
    )
    year = data["year"].values
    for share, alpha in ((5, 0.2), (25, 0.35)):
        band = np.percentile(members, [share, 100 - share], axis=0)
        axes.fill_between(
            year, *band, color=BLUE, alpha=alpha, lw=0, label=f"{share}–{100 - share}%"
        )
    axes.plot(year, np.median(members, axis=0), color=BLUE, lw=1.3, label="median")
    axes.plot(year, central, color=INK, lw=1.0, ls="--", label="from the estimate itself")
    axes.set_xlim(year[0], year[-1])
    axes.ticklabel_format(axis="y", useOffset=False)
    finish_axes(axes, title, "years from the start", unit)
