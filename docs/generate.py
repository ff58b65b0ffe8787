"""Write the files that are generated from the code: `make generate`. A test fails when one is stale."""

import argparse
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from bupu_agents.lookup import metrics as lookup_metrics
from bupu_cli import flags
from bupu_cli.parser import make_parser
from bupu_cli.parser.gateway import live_source
from bupu_controller.service.web import metrics
from bupu_producers.gateway import counts
from bupu_producers.gateway import metrics as gateway_metrics
from bupu_schemas.contracts import documents
from bupu_schemas.mapping import Mapping
from bupu_schemas.scenario import Scenario
from bupu_transport import checks, http_limits, layout, roles
from dashboards.grafana_json import dashboards

ROOT = Path(__file__).parents[1]
_NOTICE = "Generated from the code by `make generate`.\n"
_TABLES = {
    "Scenario": "Top level",
    "ListedTree": '`[topology]` with `kind = "tree"`',
    "Datacenter": "`[[topology.datacenters]]`",
    "Poa": "`[[topology.poas]]`",
    "CellTree": '`[topology]` with `kind = "cells"`',
    "GridCity": '`[topology]` with `kind = "grid"`',
    "Drivers": "`[synthetic]`",
    "Area": "`[area]`",
    "Levels": "`[levels]`",
    "Service": "`[[services]]`",
    "Vm": "An entry of `vms`",
    "Surges": "`[surges]`",
    "Control": "`[control]`",
}
_SHARED_FLAGS: dict[str, list[Callable[[argparse.ArgumentParser], None]]] = {
    "Choosing the scenario": [flags.scenario],
    "Overriding the scenario": [flags.model],
    "Reading a trace": [flags.trace, flags.forecast],
    "Replaying": [flags.pace],
    "Reading a live source": [live_source],
    "Reaching Kafka": [flags.bootstrap],
    "Output and logs": [flags.json, flags.logging],
}
"""The command reference describes these once. Each function adds its flags to a parser."""
_COMMON_FLAGS = {
    "Reaching a controller": ("bupu status", "bupu drain"),
    "Changing a datacenter": ("bupu drain", "bupu undrain"),
    "Running a study": ("bupu study capacity", "bupu study period"),
}
"""It does the same for the further flags that these commands have in common."""
_FEW_FLAGS = 3
"""Up to so many, a command names the flags that it takes from a shared table."""


class _Argument(NamedTuple):
    usage: str
    meaning: str

    @property
    def flag(self) -> str:
        return self.usage.split()[0]

    @property
    def is_flag(self) -> bool:
        return self.usage.startswith("-")

    def without_variable(self) -> "_Argument":
        """A service's help names the variable of a flag that other commands have without one."""
        return self._replace(meaning=re.sub(r" \(BUPU_\w+\)$", "", self.meaning))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def _leaves(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    groups = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    for group in groups:
        for child in group.choices.values():
            yield from _leaves(child)
    if not groups:
        yield parser


def _arguments(parser: argparse.ArgumentParser) -> list[_Argument]:
    return [
        _Argument(
            " ".join([*action.option_strings, str(action.metavar or "")]).strip(),
            (action.help or "").replace("%%", "%"),
        )
        for action in parser._actions
        if action.dest != "help"
    ]


def _argument_table(arguments: Iterable[_Argument]) -> str:
    return _table(("argument", "meaning"), [(f"`{argument.usage}`", argument.meaning) for argument in arguments])


def _shared_flags() -> dict[str, list[_Argument]]:
    shared = {}
    for title, adders in _SHARED_FLAGS.items():
        parser = argparse.ArgumentParser()
        for add in adders:
            add(parser)
        shared[title] = _arguments(parser)
    commands = {parser.prog: _arguments(parser) for parser in _leaves(make_parser())}
    for title, (one, other) in _COMMON_FLAGS.items():
        common = set(commands[other]).difference(*shared.values())
        shared[title] = [argument for argument in commands[one] if argument in common and argument.is_flag]
    return shared


def _command(parser: argparse.ArgumentParser, shared: dict[str, list[_Argument]]) -> str:
    """Its own arguments in a table. Of each shared table, a line says which flags it takes."""
    own, lines = _arguments(parser), []
    for title, table in shared.items():
        taken = [argument for argument in own if argument.without_variable() in table or argument in table]
        if not any(argument.is_flag for argument in taken):
            continue
        own = [argument for argument in own if argument not in taken]
        has = [argument.flag for argument in taken]
        lacks = [argument.flag for argument in table if argument.flag not in has]
        link = f"[{title}](#{title.lower().replace(' ', '-')})"
        if len(has) <= max(len(lacks), _FEW_FLAGS):
            which = _listed(has)
        else:
            which = f"all but {_listed(lacks)}" if lacks else "all"
        variables = ", also as variables" if not all(argument in table for argument in taken) else ""
        lines.append(f"- {link}: {which}{variables}\n")
    parts = [f"### {parser.prog}\n", f"{parser.description}\n"]
    if own:
        parts.append(_argument_table(own))
    if lines:
        parts += ["Shared flags:\n", "".join(lines)]
    return "\n".join(parts)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _commands() -> Iterator[str]:
    shared = _shared_flags()
    yield "## The commands\n"
    yield from (_command(parser, shared) for parser in _leaves(make_parser()))
    yield "## Shared flags\n"
    yield (
        'Where a command takes flags "also as variables", each has a variable named after it, such as `BUPU_LEAF_CPU`\n'
        "for `--leaf-cpu`, but for `--set` and `--policy-option`. If a command's own table has a flag of the same\n"
        "name, that entry holds.\n"
    )
    yield from (f"### {title}\n\n{_argument_table(table)}" for title, table in shared.items())


def _metrics() -> str:
    tables = ("gauge", metrics.GAUGES), ("counter", metrics.COUNTERS), ("histogram", metrics.HISTOGRAMS)
    rows = [
        (f"`{name}`", kind, ", ".join(("region", *labels)), text)
        for kind, table in tables
        for name, (labels, text) in table.items()
    ]
    whole = [(f"`{name}`", "gauge", "", text) for name, text in (metrics.BROKER_UP, metrics.READY)]
    return _table(("name", "type", "labels", "meaning"), [*whole, *rows])


def _lookup_metrics() -> str:
    tables = ("gauge", lookup_metrics.GAUGES), ("counter", lookup_metrics.COUNTERS)
    rows = [(f"`{name}`", kind, "", text) for kind, table in tables for name, (text, _) in table.items()]
    name, text = lookup_metrics.QUERIES
    return _table(("name", "type", "labels", "meaning"), [*rows, (f"`{name}`", "counter", "outcome", text)])


def _http_metrics() -> str:
    families = [family for metric in http_limits.METRICS for family in metric.describe()]
    rows = [(f"`{f.name}{'_total' * (f.type == 'counter')}`", f.type, "port", f.documentation) for f in families]
    return _table(("name", "type", "labels", "meaning"), rows)


def _gateway_metrics() -> str:
    rows = [(f"`{name}`", "gauge", "region", text) for name, (text, _) in gateway_metrics.GAUGES.items()]
    rows += [
        (f"`{n}`", "counter", f"region, {label}", text) for n, (text, label, _) in gateway_metrics.COUNTERS.items()
    ]
    outcomes = (
        _table((f"outcome of a {kind}", "meaning"), [(f"`{outcome}`", text) for outcome, text in table.items()])
        for kind, table in (("message", counts.MESSAGES), ("report", counts.REPORTS))
    )
    return "\n".join([_table(("name", "type", "labels", "meaning"), rows), *outcomes])


def _keys(file: type, tables: dict[str, str]) -> Iterator[str]:
    definitions = msgspec.json.schema(file)["$defs"]
    for name, title in tables.items():
        definition, rows = definitions[name], []
        for key, field in definition["properties"].items():
            default = field.get("default")
            shown = "" if default in (None, [], {}) or key in ("services", "vms") else f"`{json.dumps(default)}`"
            if key != "kind":
                rows.append(
                    (f"`{key}`", "required" if key in definition["required"] else shown, field.get("description", ""))
                )
        yield f"## {title}\n\n{definition['description']}\n\n{_table(('key', 'default', 'meaning'), rows)}"


def _topic_commands() -> str:
    lines, default = [], layout.Layout()
    for topic, settings in layout.SETTINGS.items():
        options = [f"--config {key}={value}" for key, value in {"cleanup.policy": "delete", **settings}.items()]
        create = f"kafka-topics.sh --bootstrap-server $KAFKA --create --topic {topic}"
        rows = [" ".join(options[start : start + 3]) for start in range(0, len(options), 3)]
        lines.append(" \\\n  ".join([f"{create} --partitions {default.partitions(topic, on_embedded=False)}", *rows]))
    return "```sh\n" + "\n".join(lines) + "\n```\n"


def _acls() -> Iterator[str]:
    for role in roles.ROLES.values():
        alike: dict[roles.Acl, list[str]] = {}
        for acl in sorted(roles.acls(role), key=lambda acl: not acl.required):
            alike.setdefault(acl._replace(name=""), []).append(acl.name)
        rows = [
            (
                acl.operation,
                f"{acl.resource}{' with the prefix' if acl.prefixed else ''} " + ", ".join(f"`{n}`" for n in names),
                "required" if acl.required else "optional",
            )
            for acl, names in alike.items()
        ]
        commands = "".join(
            checks.grant_command("$KAFKA", role.name, acl, names).replace(" --operation", " \\\n  --operation") + "\n"
            for acl, names in alike.items()
        )
        yield f"### The {role.name}\n\n{_table(('operation', 'on', 'need'), rows)}\n```sh\n{commands}```\n"


def _with_parts(path: str, **parts: str) -> str:
    """A page that is written by hand, but for its marked parts."""
    marked = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda found: f"{found[1]}\n{parts[found[2]]}\n{found[3]}", (ROOT / path).read_text())


def generated() -> dict[str, str]:
    """Contents by path from the project's root."""
    conventions = (
        "Results go to standard output, progress and logs to standard error. A user's mistake exits 2 with one line.\n"
        "Where a `BUPU_*` variable is named, it stands in for the flag.\n"
    )
    return {
        **{
            f"schemas/generated/{name}": json.dumps(document, indent=2) + "\n" for name, document in documents().items()
        },
        **{
            f"dashboards/grafana/dashboards/{name}": json.dumps(board, indent=2) + "\n"
            for name, board in dashboards().items()
        },
        "docs/reference/kafka.md": _with_parts(
            "docs/reference/kafka.md", topics=_topic_commands(), acls="\n".join(_acls())
        ),
        "docs/reference/commands.md": "\n".join(["# Commands\n", _NOTICE, conventions, *_commands()]),
        "docs/reference/metrics.md": "\n".join(
            [
                "# Metrics\n",
                _NOTICE,
                _metrics(),
                "## The lookup\n",
                _lookup_metrics(),
                "## The gateway\n",
                _gateway_metrics(),
                "## Every HTTP server\n",
                _http_metrics(),
            ]
        ),
        "docs/reference/scenario.md": "\n".join(["# Scenario keys\n", _NOTICE, *_keys(Scenario, _TABLES)]),
        "docs/reference/mapping.md": "\n".join(
            ["# Mapping keys\n", _NOTICE, *_keys(Mapping, {"Mapping": "Top level"})]
        ),
    }


if __name__ == "__main__":
    for path, contents in generated().items():
        (ROOT / path).parent.mkdir(parents=True, exist_ok=True)
        (ROOT / path).write_text(contents)
