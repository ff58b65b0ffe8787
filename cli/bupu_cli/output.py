"""Results go to standard output or to files; progress goes to standard error, and only on a terminal."""

import math
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec

from bupu_producers.traces.step import Step
from bupu_schemas.costs import without_exponent


def print_json(value: object) -> None:
    """JSON is UTF-8 whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")


def print_record(record: msgspec.Struct) -> None:
    rows: list[tuple[str, object]] = []
    for name, value in msgspec.structs.asdict(record).items():
        if name == "availability":
            rows += [(f"availability, {service}", as_percent(share)) for service, share in value.items()]
        elif name in ("answers", "first_service_seconds"):
            rows += [(f"{name.replace('_', ' ')}, {part}", figure) for part, figure in value.items()]
        elif name == "delay_ms":
            rows += [
                (f"delay ms, {service}, mean p50 p99", [*msgspec.structs.astuple(one)])
                for service, one in value.items()
            ]
        elif name == "needed_augmentation":
            rows.append(("needed augmentation", as_augmentation(value)))
        elif value not in (None, {}):
            rows.append((name.replace("_", " "), value))
    print_table(rows)


def as_percent(share: float | None) -> str | None:
    """Rounded down, so that only a perfect share shows as 100%."""
    return None if share is None else f"{math.floor(share * 1e4 + 1e-6) / 100:.2f}%"


def as_number(value: float) -> str:
    return without_exponent(value, 4) if abs(value) < 1000 else f"{value:,.0f}"


def as_augmentation(needed: float | None) -> str:
    """In full, since a rounded one might not do."""
    return "none would do" if needed is None else f"{needed:.10g}"


def printable(text: str) -> str:
    """A user's text without the control characters that would steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def print_table(rows: Iterable[Sequence[object]], text_columns: Container[int] = (0,)) -> None:
    """Text columns are aligned left, and the others right."""
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(
                (cell.ljust if n in text_columns else cell.rjust)(widths[n]) for n, cell in enumerate(row)
            ).rstrip()
        )


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return _cell(sum(value.values()))
    if isinstance(value, list):
        return " ".join(map(_cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return as_number(value)
    return f"{value:,}" if isinstance(value, int) else "-" if value is None else printable(str(value))


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(title)), total=1)
        yield lambda done: bar.update(task, completed=done)


def showing(steps: Iterable[Step], show: Callable[[float], None]) -> Iterator[Step]:
    shown = None
    for step in steps:
        if step.progress != shown:
            show(shown := step.progress)
        yield step
