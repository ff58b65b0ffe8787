"""Links as rows: a table with a header, bare pairs of names, or networkx's edge list."""

import ast
import re
from contextlib import suppress
from itertools import islice

from bupu_producers.files.table import NoHeaderError, Table
from bupu_producers.files.text import TextFile
from bupu_producers.scenario.graphs.graph import NUMBERS, Graph, Link, Values

_PARENT = ("parent", "parent_id", "parentid", "parent_name")
_CHILD = ("child", "name", "datacenter", "id", "node", "node_id", "child_id")
_ENDS = [
    tuple(pair.split("-"))
    for pair in "source-target from-to src-dst src-dest source-destination u-v node1-node2 node_1-node_2 node_a-node_b "  # noqa: SIM905
    "from_node-to_node source_id-target_id from_id-to_id".split()
]
_NO_PARENT = ("-1", "-1.0", "-", "none", "null", "nan", "na", "n/a")
_WITH_DICTIONARY = re.compile(r"\s*([^\s{]+)\s+([^\s{]+)\s+(\{.*\})\s*")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


def read_edge_list(file: TextFile) -> Graph:
    if any(map(_WITH_DICTIONARY.fullmatch, islice(file.lines(), 200))):
        return _networkx_list(file)
    try:
        table = Table(file.path, _header, "header")
    except NoHeaderError:
        table = Table(file.path, _first_pair, "header with parent and child, nor rows of two names")
    rows, parent = [(row, table.file.line) for row in table], table.column(*_PARENT)
    if parent is None or table.column(*_CHILD) is None:
        first, second = next(map(table.columns.index, ends) for ends in _ENDS if {*ends} <= {*table.columns})
        graph = Graph("alike")
    else:
        graph, first, parents = Graph("down"), parent, {row[parent] for row, _ in rows}
        children = [table.columns.index(name) for name in _CHILD if name in table.columns]
        second = max(children, key=lambda place: len(parents & {row[place] for row, _ in rows}))
    names, listed = table.header or table.columns, {row[second] for row, _ in rows}
    for row, table.file.line in rows:
        given = {name: row[place] for place, name in enumerate(names) if place not in (first, second) and row[place]}
        values = {name: table.number(text, name) for name, text in graph.known(given).items()}
        up, name = row[first], table.file.name(row[second], "the second name")
        if not up or (graph.direction == "down" and (up == name or (up.lower() in _NO_PARENT and up not in listed))):
            graph.nodes[name] = values  # the root
        elif graph.direction == "down":
            own: Values = {
                key: values.pop(key) for key in NUMBERS if key in values and not key.startswith(("link", "band"))
            }
            graph.links.append(Link(up, name, values))
            graph.nodes[name] = graph.nodes.get(name, {}) | own
            graph.nodes.setdefault(up, {})
        else:
            graph.links.append(Link(up, name, values))
    return graph


def _header(names: list[str], _: list[str]) -> list[str] | None:
    has_parents = {*_PARENT} & {*names} and {*_CHILD} & {*names}
    return names if has_parents or any({*ends} <= {*names} for ends in _ENDS) else None


def _first_pair(names: list[str], fields: list[str]) -> list[str] | None:
    if len(names) < 2 or not all(fields[:2]) or not all(_NUMBER.fullmatch(text) for text in fields[2:] if text):
        return None
    return ["source", "target", *(f"field {number}" for number in range(3, len(names) + 1))]


def _networkx_list(file: TextFile) -> Graph:
    graph = Graph("alike")
    for line in map(str.strip, file.lines()):
        if line and not line.startswith("#"):
            match, values = _WITH_DICTIONARY.fullmatch(line), None
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                values = match and ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match[3]))
            if not match or not isinstance(values, dict):
                raise file.error("this is not two names and a dictionary of plain values; do the names hold spaces?")
            graph.links.append(Link(match[1], match[2], graph.known({str(key): one for key, one in values.items()})))
    return graph
