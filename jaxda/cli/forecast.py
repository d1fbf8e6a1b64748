"""The option `--forecast`, which `invert` and the ice twins share."""

from typing import Annotated, Any

import typer

from jaxda.cli.console import print_notes, print_table

ForecastOption = Annotated[
    int | None,
    typer.Option(metavar="YEARS", min=1, max=10_000, help="Run the ice on from the estimate."),
]


def print_forecast(summary: dict[str, Any]) -> None:
    rows = [
        (
            f"{name.replace('_', ' ')} ({each['units']})",
            f"{each['start']:.3g}",
            f"{each['change']:+.3g}",
            f"{each['change_low']:+.2g} to {each['change_high']:+.2g}",
        )
        for name, each in summary.items()
        if isinstance(each, dict)
    ]
    print()
    print_table((f"forecast of {summary['years']} years", "start", "change", "5% to 95%"), rows)
    print()
    print_notes(summary["notes"])
