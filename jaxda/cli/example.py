"""`jaxda example`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxda.cli.console import plain_errors, print_table


def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
) -> None:
    """List the examples, or write one into ./NAME/ and print the command that runs it."""
    from jaxda.workflows.examples import EXAMPLES, write_example

    if name is None:
        print_table(["example", "what it is"], [(k, e.description) for k, e in EXAMPLES.items()])
        print("\nWrite one with: jaxda example NAME")
        return
    with plain_errors():
        paths = write_example(name, Path(), overwrite=force)
    print(f"Wrote {', '.join(map(str, paths))}. Run it with:\n\n  {EXAMPLES[name].command}")
