"""Each peer's warm time over jaxda's, and the targets."""

from pathlib import Path

from matplotlib.ticker import LogLocator, NullLocator

from jaxda.plots import style

from .contest import NAMES, Record

_MARKS = {
    "dapper": (style.VERMILION, "o"),
    "numpy": (style.BLUE, "s"),
    "jax": (style.GREEN, "^"),
    "dynamax": (style.PURPLE, "D"),
}


def draw(records: list[Record], path: Path) -> None:
    figure = style.new_figure(8, 1.4 + 0.24 * len(records))
    axes = figure.subplots()
    for peer, (colour, marker) in _MARKS.items():
        rows = [row for row, record in enumerate(records) if peer in record["entries"]]
        entries = [records[row]["entries"][peer] for row in rows]
        if not rows:
            continue
        ratios = [entry["ratio"] for entry in entries]
        axes.plot(ratios, rows, marker, color=colour, markersize=5, label=NAMES[peer])
        targets = [entry["target"] or float("nan") for entry in entries]
        axes.plot(targets, rows, "|", color=colour, markersize=13, markeredgewidth=1.5)
    axes.plot([], [], "|", color=style.INK, markersize=10, markeredgewidth=1.5, label="target")
    axes.axvline(1, color=style.GREY, linewidth=1, zorder=0)
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g} ×")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(records)), [record["title"] for record in records])
    axes.set_ylim(len(records) - 0.4, -0.6)
    axes.grid(color="0.92", linewidth=0.6)
    style.finish_axes(axes, "", "the peer's warm time over jaxda's")
    figure.legend(loc="outside upper right", ncols=5, frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
