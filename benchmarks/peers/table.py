"""The results as Markdown, for the terminal and the docs alike."""

from typing import Any

from .contest import NAMES, Record

_COLUMNS = (
    "work",
    "by",
    "compile",
    "warm",
    "over jaxda's (target)",
    "peak MB",
    "RMSE",
    "differs by",
    "share",
)
HEADER = "| " + " | ".join(_COLUMNS) + " |\n" + "| --- " * len(_COLUMNS) + "|"


def caption(machine: dict[str, Any]) -> str:
    return (
        f"{machine['hardware']}, which multiply float64 matrices at "
        f"{machine['rate'] / 1e9:.0f} GFLOP/s.\n{machine['software']}."
    )


def lines(record: Record) -> list[str]:
    """One for each contender."""
    found = []
    for name, entry in record["entries"].items():
        ours = name == "jaxda"
        ratio = _figure(entry["ratio"]) + _cell(entry["target"], " ({:g})")
        memory = f"{entry['memory'] / 1e6:.0f}"
        if entry["device_memory"] is not None:
            memory += f" + {entry['device_memory'] / 1e6:.0f} on the device"
        share = record["share"] if ours else None
        cells = (
            record["title"] if ours else "",
            NAMES[name],
            _cell(entry["compile"], "{:.1f} s"),
            _time(entry["warm"]),
            "" if ours else ratio,
            memory,
            _cell(entry["rmse"], "{:.3f}"),
            _cell(entry["difference"], "{:.0e}"),
            _cell(share, "{:.1%}"),
        )
        found.append("| " + " | ".join(cells) + " |")
    return found


def notes(records: list[Record], kind: str) -> list[str]:
    """What was `skipped`, or the `faults`."""
    return [f"{record['title']}: {note}" for record in records for note in record[kind]]


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else form.format(value)


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 20 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def _time(seconds: float) -> str:
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(1e3 * seconds)} ms"
