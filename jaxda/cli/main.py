"""The `jaxda` command. Each subcommand loads JAX only when it runs, so that help is quick."""

import atexit
import gc

import typer

from jaxda.cli.analyse import analyse
from jaxda.cli.cache import keep_compiled_programs
from jaxda.cli.check import check
from jaxda.cli.example import example
from jaxda.cli.invert import invert
from jaxda.cli.run import run
from jaxda.cli.twin import twin

app = typer.Typer(
    help="Differentiable data assimilation in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (invert, twin, analyse, run, check, example):
    # Left to itself, the list of commands cuts each first line short.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def main() -> None:
    keep_compiled_programs()
    # Imports and tracing make millions of lasting objects. Collecting among them costs 0.6 s.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app()
