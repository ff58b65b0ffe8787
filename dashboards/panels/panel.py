"""A panel, and the pieces of PromQL that the panels share."""

from typing import NamedTuple

REGION = '{region=~"$region"}'


class Panel(NamedTuple):
    title: str
    unit: str
    description: str
    queries: dict[str, str]
    """PromQL by legend."""
    stacked: bool = False
    stat: bool = False
    alarm_at: float | None = None


def now(metric: str, by: str = "", how: str = "sum") -> str:
    return f"{how} by ({by}) ({metric}{REGION})"


def rate(metric: str, by: str = "") -> str:
    selector = metric.replace("}", f", {REGION[1:]}") if "{" in metric else metric + REGION
    return f"sum by ({by}) (rate({selector}[$__rate_interval]))"


def quantile(histogram: str, by: str, share: float = 0.99) -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', f'le, {by}')})"
