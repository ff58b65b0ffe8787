"""The look of all plots, and how they are saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_STYLE: Any = {
    "text.parse_math": False,  # names are users' text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "svg.hashsalt": "bupu",
}
_LOOKS = {
    "bupu": ("#0072b2", "o", "-"),
    "bupu-plus": ("#009e73", "D", "-"),
    "first-fit": ("#e69f00", "^", "-"),
    "cpvnf": ("#cc79a7", "v", "-"),
    "lbound": ("#222222", "", "--"),
    "floor": ("#888888", "", ":"),
}


def look(policy: str) -> dict[str, Any]:
    """Colours that colour-blind readers can tell apart, and a marker for print."""
    colour, marker, line = _LOOKS.get(policy, (None, "s", "-"))
    return {"color": colour, "marker": marker, "linestyle": line, "label": policy, "markersize": 5}


@contextmanager
def figure(path: Path, title: str, width: float, height: float) -> Iterator[Figure]:
    """Saved as `path` with .png and with .svg added."""
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(figsize=(width, height), layout="constrained")
        drawing.suptitle(title, fontweight="bold")
        yield drawing
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.savefig(f"{path}.png", dpi=130)
        drawing.savefig(f"{path}.svg", metadata={"Date": None})
