"""What `bupu doctor` has found."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from bupu_transport.checks import Finding

Subject = Literal["connection", "rights", "topics", "replication", "regions"]


class Line(Struct):
    level: Literal["ok", "warning", "error"]
    check: Subject
    text: str


class Report(Struct):
    role: str
    namespace: str
    errors: int = 0
    warnings: int = 0
    findings: list[Line] = []

    def add(self, check: Subject, findings: Iterable[Finding], otherwise: str | None = None) -> None:
        """`otherwise` is what to say if there are no findings."""
        lines = [Line("error" if finding.is_error else "warning", check, finding.text) for finding in findings]
        self.errors += sum(line.level == "error" for line in lines)
        self.warnings += sum(line.level == "warning" for line in lines)
        self.findings += lines or ([Line("ok", check, otherwise)] if otherwise else [])
