"""The command line. It imports nothing heavy, so that `--help` is quick."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from bupu_cli.flags import Parser
from bupu_cli.parser import agents, gateway, inputs, lab, lookup, operating, running
from bupu_schemas.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that `--area -3.2,50,...` is no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("bupu", version("bupu"))
        parser.exit()


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return make_parser().parse_args(arguments or ["--help"])


def make_parser() -> Parser:
    parser = _Parser(
        prog="bupu", description="Place vehicles' service chains in the edge-cloud continuum.", allow_abbrev=False
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for group in (running, gateway, agents, lookup, operating, lab, inputs):
        group.add_commands(commands)
    return parser
