"""Add a command, which the module of its name in `bupu_cli.commands` runs."""

from typing import Any

from bupu_cli.flags import Parser


def add_command(commands: Any, name: str, text: str, module: str | None = None) -> Parser:
    parser: Parser = commands.add_parser(
        name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(module=module or name, command=name)
    return parser


def add_group(commands: Any, name: str, text: str) -> Any:
    return add_command(commands, name, text).add_subparsers(required=True, metavar="COMMAND")
