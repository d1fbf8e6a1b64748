"""Keeping the results of separate runs, and writing them into the docs."""

import json
from pathlib import Path
from typing import Any

from . import plot, table
from .rows import ROWS

_ROOT = Path(__file__).resolve().parents[2]
PAGE, FIGURE = _ROOT / "docs" / "performance.md", _ROOT / "docs" / "images" / "peers.png"
_BEGIN, _END = "<!-- compare.py writes from here -->\n", "<!-- to here -->\n"


def remember(device: str, machine: dict[str, Any], rows: dict[str, Any]) -> dict[str, Any]:
    """Add to the rows kept from earlier runs with the same hardware and software. Gives all."""
    path = _ROOT / "benchmarks" / "results" / f"{device}.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    setting = f"{machine['hardware']}; {machine['software']}"
    kept[setting] = kept.get(setting, {}) | rows
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(kept, indent=1))
    return kept[setting]


def write(machine: dict[str, Any], rows: dict[str, Any]) -> None:
    records = [record for name in ROWS for record in rows.get(name, ())]
    before, begin, rest = PAGE.read_text("utf-8").partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not (begin and end):
        raise SystemExit(f"{PAGE} has lost its marks, {_BEGIN.strip()} and {_END.strip()}.")
    lines = [line for record in records for line in table.lines(record)]
    notes = table.notes(records, "skipped") + table.notes(records, "faults")
    parts = [table.caption(machine), "\n".join([table.HEADER, *lines])]
    parts += ["\n".join(f"- {note.splitlines()[0]}" for note in notes)] if notes else []
    PAGE.write_text(before + begin + "\n" + "\n\n".join(parts) + "\n\n" + end + after, "utf-8")
    plot.draw(records, FIGURE)
