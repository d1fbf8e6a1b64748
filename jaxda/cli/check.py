"""`jaxda check`."""

from typing import Annotated

import typer

from jaxda.cli import machine
from jaxda.cli.console import FAILED, plain_errors
from jaxda.cli.run import ConfigArgument


def check(
    config: ConfigArgument,
    cycles: Annotated[int, typer.Option(help="Analysis times in the gradient test.")] = 3,
    device: machine.DeviceOption = None,
    float32: machine.Float32Option = False,
) -> None:
    """Gradient, tangent-linear and adjoint tests of the set-up in a settings file."""
    with plain_errors():
        machine.set_up(device, float32)
        from jaxda.workflows import check as workflow

        verdict = workflow.check(config, cycles=cycles)
    print(verdict)
    if not verdict.passed:
        raise typer.Exit(FAILED)
