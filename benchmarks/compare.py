"""Time jaxda and its peers on the same problems, and check that their answers agree.

DAPPER and dynamax come with pip install ".[bench]". The status is 1 if an answer disagrees or a
target is missed. docs/performance.md gives the method.
"""

import argparse
import sys

import jax
from peers import publish, table
from peers.contest import contest
from peers.launch import ContenderError, describe_machine
from peers.rows import ROWS


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; or all")
    parser.add_argument(
        "--device", choices=("cpu", "gpu"), default="cpu", help="for the contenders that use JAX"
    )
    parser.add_argument(
        "--write", action="store_true", help="put these rows, and earlier runs', into the docs"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}: choose from {', '.join(ROWS)}")
    return arguments


def main() -> int:
    arguments = parse()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # this process only makes the problems
    machine, records = describe_machine(arguments.device), []
    print(table.caption(machine), table.HEADER, sep="\n\n", flush=True)
    for name in arguments.rows or ROWS:
        found = contest(ROWS[name], arguments.device, machine["rate"])
        print(*(line for record in found for line in table.lines(record)), sep="\n", flush=True)
        kept = publish.remember(arguments.device, machine, {name: found})
        records += found
    if arguments.write:
        publish.write(machine, kept)
    faults = table.notes(records, "faults")
    print("", *table.notes(records, "skipped"), *faults, sep="\n", file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ContenderError as error:
        sys.exit(str(error))
