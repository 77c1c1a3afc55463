"""The `nmjax` command."""

import argparse
from collections.abc import Sequence

from nmjax import __version__
from nmjax.commands import demo, traffic


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="nmjax", description="Equilibrium and optimisation solvers in JAX."
    )
    parser.add_argument("--version", action="version", version=f"nmjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    example = commands.add_parser("demo", help="solve an example and show the result")
    example.add_argument(
        "example",
        nargs="?",
        choices=["game", "traffic"],
        default="game",
        help="the river basin game (the default), or traffic in a generated city",
    )
    traffic.add_assign_arguments(
        commands.add_parser("assign", help="assign demand to a road network")
    )
    arguments, rest = parser.parse_known_args(argv)
    # argparse leaves over the files of trips that come after a flag.
    if rest and (arguments.command != "assign" or any(text.startswith("-") for text in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if arguments.command == "assign":
        arguments.demand = [*arguments.demand, *rest]
        return traffic.run_assign(arguments)
    return demo.run_demo() if arguments.example == "game" else traffic.run_demo()
