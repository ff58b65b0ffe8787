"""The demo's summary: a live panel on a terminal, and a line every few seconds elsewhere."""

import asyncio
import sys

from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from bupu_cli.output import as_augmentation, as_number, as_percent, printable
from bupu_cli.shortages import describe_shortage
from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.service.status import RegionStatus
from bupu_lab.summary import RunTotals
from bupu_schemas.costs import cost_period

_LINE_SECONDS = 5


class DemoSummary:
    def __init__(self, status: RegionStatus, url: str) -> None:
        self._status, self._url = status, url
        self._run_totals = RunTotals(status.region.control.period)
        self._shortages: list[str] = []
        """Of the last window that had any."""
        status.listeners.append(self._add)
        self.progress, self.received, self.done = 0.0, 0, False

    def _add(self, window: ClosedWindow) -> None:
        if not window.report.reset:
            self._run_totals.add(window.report)
        if window.report.shortages:
            self._shortages = [f"last {describe_shortage(shortage)}" for shortage in window.report.shortages]

    async def show(self) -> None:
        try:
            if sys.stderr.isatty():
                with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
                    while True:
                        live.update(self._panel(), refresh=True)
                        await asyncio.sleep(0.25)
            while not self.done:
                await asyncio.sleep(_LINE_SECONDS)
                print(self._line(), file=sys.stderr)
            print("the trace has ended; Ctrl-C stops the demo", file=sys.stderr)
            await asyncio.Event().wait()
        finally:
            print(self._line(), *self._shortages, sep="\n", flush=True)

    def _totals(self) -> list[tuple[str, str]]:
        if self._run_totals.empty:
            return [("windows", "0")]
        summary = self._run_totals.summary()
        shortfall = [
            ("unserved chain-windows", f"{summary.unserved:,}"),
            ("needed augmentation", as_augmentation(summary.needed_augmentation)),
        ]
        seconds, period = cost_period(summary.mean_cost)
        cost = as_number(summary.mean_cost * seconds) + " (not comparable)" * (not summary.cost_comparable)
        return [
            ("windows", f"{summary.windows:,}"),
            (f"mean cost {period}", cost),
            *(shortfall if summary.unserved or summary.needed_augmentation != 1 else []),
            ("migrations", f"{summary.migrations:,}"),
            ("reshuffles", f"{summary.reshuffles:,}"),
            ("violation seconds", f"{summary.violation_seconds:,.0f}"),
            *(
                (f"availability, {printable(name)}", str(as_percent(share)))
                for name, share in summary.availability.items()
            ),
            *([("standby starts", f"{summary.standby_starts:,}")] if summary.standby_starts else []),
            ("commands read by the agent", f"{self.received:,}"),
        ]

    def _line(self) -> str:
        return f"{printable(self._status.region.name)}: " + "; ".join(" ".join(total) for total in self._totals())

    def _panel(self) -> RenderableType:
        figures, levels = Table.grid(padding=(0, 2)), Table.grid(padding=(0, 2))
        figures.add_column(style="dim")
        figures.add_column(justify="right")
        if report := self._status.report:
            figures.add_row("vehicles", f"{report.chains:,}")
            figures.add_row("unserved", f"{report.unserved:,}", style="red" if report.unserved else None)
            figures.add_row("augmentation", f"{report.augmentation:.3f}")
            for number, level in reversed(list(enumerate(report.levels))):
                share = level.used / max(1, level.capacity)
                levels.add_row(
                    f"level {number}", ProgressBar(1, share, 24), f"{share:4.0%}", f"{level.chains:7,} chains"
                )
        for total in self._totals():
            figures.add_row(*map(Text, total))
        ending = "the trace has ended; Ctrl-C stops the demo" if self.done else "Ctrl-C stops the demo"
        title = Text(printable(f"{self._status.region.name} under {self._status.region.control.policy}"))
        shortages, done = map(Text, self._shortages[:1]), Columns([ProgressBar(1, self.progress, 54)])
        body = Group(figures, *shortages, "", levels, "", done, Text(self._url))
        return Panel(body, title=title, subtitle=ending, expand=False)
