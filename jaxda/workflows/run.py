"""Cycle the user's own model on the user's own observations, with checkpoints."""

import contextlib
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxda.core.chunks import Loop
from jaxda.core.progress import progress_bar
from jaxda.core.schedule import make_schedule
from jaxda.core.system import System
from jaxda.errors import AssimilationError, InputError, JaxdaWarning
from jaxda.io.checkpoint import Checkpoints, last_checkpoint, require_same, versions
from jaxda.io.load import read_summary
from jaxda.io.messages import printable
from jaxda.io.output import check_output_folder, write_run
from jaxda.plots.run import plot_run
from jaxda.workflows.running import output
from jaxda.workflows.running.code import UserCode
from jaxda.workflows.running.fingerprint import fingerprint
from jaxda.workflows.running.history import History
from jaxda.workflows.running.settings import read_settings
from jaxda.workflows.running.setup import Setup, set_up


class Outcome(NamedTuple):
    folder: Path
    summary: dict[str, Any]


def run(
    config: Path,
    *,
    out: Path | None = None,
    resume: bool = False,
    restart: bool = False,
    say: Callable[[str], None] = lambda message: None,
    interruptible: Callable[[], Any] = lambda: contextlib.nullcontext(lambda: False),
) -> Outcome:
    """Run what the settings file describes, and write the results.

    Args:
        resume: continue from the checkpoint in the output folder, if there is one.
        restart: discard that checkpoint.
        interruptible: a context for the loop. It yields a function that says when to save and stop.
    """
    if resume and restart:
        raise InputError("Give --resume or --restart, not both.")
    settings, code = read_settings(config), UserCode(config.parent)
    out = (
        out or config.parent / Path(settings.output.folder or f"{config.stem}-result").expanduser()
    )
    if last_checkpoint(out) and not (resume or restart):
        raise InputError(
            f"{printable(out)} holds an unfinished run. Continue it with --resume, or discard it "
            "with --restart."
        )
    with code.blamed():
        setup = set_up(settings, config.parent, code)
        check_output_folder(out, inputs=[config, *setup.files])
        problem, method = setup.problem, setup.method
        schedule = make_schedule(problem)
        asked = None if settings.output.keep is None else tuple(dict.fromkeys(settings.output.keep))
        loop = Loop(
            System.build(problem, schedule),
            method,
            method.prepare(problem, schedule),
            jax.random.key(settings.seed),
            asked,
            if_reported=("mean", "std", "forecast_mean"),
        )
        identity = fingerprint(setup, config.parent, code)
        if resume and (done := _finished(out)):
            require_same(done["fingerprint"], identity)
            say("This run has already finished.")
            return Outcome(out, done)

        with contextlib.closing(Checkpoints(out, identity, jax.tree.leaves(loop.stored))) as store:
            if resume and last_checkpoint(out):
                _restore(loop, store)
                say(f"Resuming after {loop.turn} of {loop.turns}.")
            else:
                store.clear()
                if resume:
                    say("There is no checkpoint yet, so the run starts from the beginning.")
            with interruptible() as interrupted:
                _advance(loop, store, setup, interrupted)
            history = History(setup, loop, schedule, store.reports)
            keep = asked or tuple(name for name in ("mean", "std") if name in loop.keep)
            outcome = _write(history, out, keep, config, identity)
            store.clear()
    return outcome


def _finished(out: Path) -> dict[str, Any] | None:
    """The summary of the last run into `out`, unless another has begun since."""
    summary = read_summary(out) or {}
    whole = "fingerprint" in summary and (out / "result.nc").is_file()
    return summary if whole and not last_checkpoint(out) else None


def _restore(loop: Loop, store: Checkpoints) -> None:
    header, carry = store.resume(loop.leaves())
    loop.restore(header["turn"], carry)
    if header["versions"] != versions():
        warnings.warn(
            f"The run began with {printable(header['versions'])} and goes on with {versions()}, "
            "so its last digits may differ from an unbroken run's.",
            JaxdaWarning,
            stacklevel=1,
        )


def _advance(loop: Loop, store: Checkpoints, setup: Setup, interrupted: Callable[[], bool]) -> None:
    began = due = time.monotonic()
    with progress_bar(setup.settings.method.name, loop.turns, loop.turn) as show:
        for reports in loop.chunks(stop_at_failure=True):
            store.append(jax.tree.leaves(reports))
            show(loop.turn)
            if loop.failed:
                break
            stopping = interrupted()
            if stopping or loop.turn == loop.turns or time.monotonic() >= due:
                store.save(loop.leaves())
                now = time.monotonic()  # a young run is saved more often
                due = now + min(now - began, setup.settings.output.checkpoint_seconds)
            if stopping:
                raise AssimilationError(
                    f"Stopped and saved after {loop.turn} of {loop.turns}. Continue with --resume."
                )


def _write(
    history: History, out: Path, keep: tuple[str, ...], config: Path, identity: dict[str, Any]
) -> Outcome:
    frame, settings = output.observation_frame(history), history.setup.settings
    summary = output.summarise(history, frame) | {"fingerprint": identity}
    recorded = settings.model_dump(mode="json", exclude_none=True)
    contents: dict[str, Any] = {
        "dataset": output.to_dataset(history, frame, keep),
        "figure": plot_run(history, frame),
        "table": output.rejected_table(history),
        "settings": recorded | {"config": config, "inputs": history.setup.files},
    }
    try:
        folder = write_run(out, summary=summary, succeeded=bool(history.result.status), **contents)
    except InputError as error:
        raise OSError(f"{error} The run is saved: finish it with --resume.") from error
    return Outcome(folder, read_summary(folder) or summary)
