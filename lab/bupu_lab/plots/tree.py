"""Draw a datacenter tree, in text and as a picture."""

from collections.abc import Container, Iterator
from pathlib import Path

from bupu_schemas.numbers import plain
from bupu_schemas.region import Topology
from bupu_schemas.scenario import OPERATOR_KEYS

_MOST_LINES, _MOST_LABELS = 30, 24


def _children(topology: Topology) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in topology.names]
    for child, parent in enumerate(topology.parent[1:], 1):
        children[parent].append(child)
    return children


def _described(topology: Topology, at: int, operator_keys: Container[str]) -> str:
    (vcpus, of_a_unit), (hourly, of_a_second) = OPERATOR_KEYS["capacity"], OPERATOR_KEYS["cpu_price"]
    units = topology.capacity[at]
    parts = [f"{plain(units * of_a_unit, 13)} vCPUs" if vcpus in operator_keys else f"{units} units"]
    if hourly in operator_keys:
        parts[0] += f" at {plain(topology.cpu_price[at] * of_a_second, 6)} a vCPU hour"
    parts += [f"{plain(stock[at], 13)} {name}" for name, stock in topology.resources.items() if stock[at]]
    return ", ".join(parts)


def as_text(topology: Topology, operator_keys: Container[str] = ()) -> Iterator[str]:
    """The top of the tree, as deep as fits on a screen, in the units of the keys that the scenario uses."""
    children = _children(topology)
    shown, front = {0}, children[0]
    while front and len(shown) + len(front) <= _MOST_LINES:
        shown.update(front)
        front = [child for parent in front for child in children[parent]]

    def lines(at: int, lead: str, indent: str) -> Iterator[str]:
        below = [child for child in children[at] if child in shown]
        hidden = f", {len(children[at])} children" if children[at] and not below else ""
        yield f"{lead}{topology.names[at]} ({_described(topology, at, operator_keys)}{hidden})"
        for child in below:
            last = child == below[-1]
            yield from lines(child, indent + ("`- " if last else "|- "), indent + ("   " if last else "|  "))

    return lines(0, "", "")


def draw(topology: Topology, path: Path, title: str) -> None:
    from matplotlib.collections import LineCollection

    from bupu_lab.plots.style import figure

    children, level, across, leaves = _children(topology), topology.level, [0.0] * len(topology.names), 0

    def place(at: int) -> None:
        nonlocal leaves
        for child in children[at]:
            place(child)
        leaves += not children[at]
        across[at] = (across[children[at][0]] + across[children[at][-1]]) / 2 if children[at] else leaves

    place(0)
    links = [[(across[at], level[at]), (across[up], level[up])] for at, up in enumerate(topology.parent) if at]
    counts = [level.count(height) for height in range(level[0] + 1)]
    with figure(path, title, 12, 1.5 + 0.8 * len(counts)) as drawing:
        axes = drawing.subplots()
        axes.add_collection(LineCollection(links, colors="#9aa8b8", linewidths=0.6, zorder=1))
        axes.scatter(across, level, s=[max(2, min(40, 1500 / counts[height])) for height in level], color="#0072b2")
        for at, name in enumerate(topology.names):
            if counts[level[at]] <= _MOST_LABELS:
                axes.annotate(name[:20], (across[at], level[at]), (4, 4), textcoords="offset points", fontsize=8)
        axes.set(xticks=[], yticks=range(len(counts)), yticklabels=[f"level {k} ({n})" for k, n in enumerate(counts)])
        axes.spines[["left", "bottom"]].set_visible(False)
