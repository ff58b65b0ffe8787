"""Links as rows: a table with a header, bare pairs of names, or networkx's edge list."""

import ast
import re
from contextlib import suppress

from bupu_producers.files.json import VALUE_SIGNS
from bupu_producers.files.table import NO_VALUE, NoHeaderError, Table
from bupu_producers.files.text import TextFile
from bupu_producers.scenario.graphs.graph import OF_A_LINK, Graph, Link, Values
from bupu_schemas.limits import MAX_COLUMNS, MAX_GRAPH_ENTRIES

_PARENT = ("parent", "parent_id", "parentid", "parent_name")
_CHILD = ("child", "name", "datacenter", "id", "node", "node_id", "child_id")
_ENDS = [
    tuple(pair.split("-"))
    for pair in "source-target from-to src-dst src-dest source-destination u-v node1-node2 node_1-node_2 node_a-node_b "  # noqa: SIM905
    "from_node-to_node source_id-target_id from_id-to_id".split()
]
_NO_PARENT = ("-1", "-1.0", "\u22121", *NO_VALUE)
_WITH_DICTIONARY = re.compile(r"\s*([^\s{]+)\s+([^\s{]+)\s+(\{.*\})\s*")
_WITH_COMMAS = re.compile(r"([^{,;\t]+)[,;\t] ?([^{,;\t]+)[,;\t] ?(\{.*\})\s*")
_AS_LINKS = "write a row for each link, as networkx's write_edgelist does"
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


def read_edge_list(file: TextFile) -> Graph:
    file.check_size("\n", MAX_GRAPH_ENTRIES, "lines")
    head = file.head(200)
    if any(map(_with_dictionary, head)):
        return _networkx_list(file)
    if any(re.match(r"# GMT \w{3} \w{3} ", line) for line in head[:3]):
        raise file.error(f"this is one of networkx's adjacency lists; {_AS_LINKS}", 0)
    try:
        table = Table(file.path, _header, "header")
    except NoHeaderError:
        with suppress(NoHeaderError):
            Table(file.path, _parents_only, "header")
            raise file.error(
                f"it has a parent column, but none for the child: name one {', '.join(_CHILD)}", 0
            ) from None
        table = Table(file.path, _first_pair, "header with parent and child, nor rows of two names")
    rows, parent = [(row, table.file.line) for row in table], table.column(*_PARENT)
    if table.header is None and _is_matrix([row for row, _ in rows]):
        raise file.error(f"this looks like an adjacency matrix; {_AS_LINKS}, or add the header source,target", 0)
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
        values = {
            name: table.number(text, name) for name, text in graph.known(given).items() if text.lower() not in NO_VALUE
        }
        up, name = table.file.spelt(row[first]), table.file.name(row[second], "the second name")
        if not up or (graph.direction == "down" and (up == name or (up.lower() in _NO_PARENT and up not in listed))):
            graph.nodes[name] = values  # the root
        elif graph.direction == "down":
            own: Values = {key: values.pop(key) for key in list(values) if key not in OF_A_LINK}
            graph.links.append(Link(up, name, values))
            graph.nodes[name] = graph.nodes.get(name, {}) | own
            graph.nodes.setdefault(up, {})
        else:
            graph.links.append(Link(up, name, values))
    return graph


def _with_dictionary(line: str) -> re.Match[str] | None:
    return _WITH_COMMAS.fullmatch(line) or _WITH_DICTIONARY.fullmatch(line)


def _is_matrix(rows: list[list[str]]) -> bool:
    is_square = len(rows) > 2 and len(rows) == len(rows[0])
    return is_square and all(re.fullmatch(r"0([.,]0*)?(e\+0+)?", row[place]) for place, row in enumerate(rows))


def _header(names: list[str], _: list[str]) -> list[str] | None:
    has_parents = {*_PARENT} & {*names} and {*_CHILD} & {*names}
    return names if has_parents or any({*ends} <= {*names} for ends in _ENDS) else None


def _parents_only(names: list[str], fields: list[str]) -> list[str] | None:
    return names if len(names) > 1 and {*_PARENT} & {*names} and not any(" " in text for text in fields) else None


def _first_pair(names: list[str], fields: list[str]) -> list[str] | None:
    if len(names) < 2 or not all(fields[:2]) or not all(_NUMBER.fullmatch(text) for text in fields[2:] if text):
        return None
    return ["source", "target", *(f"field {number}" for number in range(3, len(names) + 1))]


def _networkx_list(file: TextFile) -> Graph:
    graph = Graph("alike")
    for line in map(str.strip, file.lines()):
        if line and not line.startswith("#"):
            if sum(map(line.count, VALUE_SIGNS)) > MAX_COLUMNS:
                raise file.error(f"the link has more than {MAX_COLUMNS:,} values")
            match, values = _with_dictionary(line), None
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                values = match and ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match[3]))
            if not match or not isinstance(values, dict):
                raise file.error("this is not two names and a dictionary of plain values; do the names hold spaces?")
            known = graph.known({str(key): one for key, one in values.items()})
            graph.links.append(Link(file.spelt(match[1]), file.spelt(match[2]), known))
    return graph
