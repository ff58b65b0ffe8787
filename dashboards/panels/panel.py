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
    alarm_below: float | None = None


def up(title: str, job: str) -> Panel:
    """The other figures have no data while their processes are away. This one says why."""
    query = f'sum(up{{job="{job}"}}) or vector(0)'
    return Panel(
        title, "short", f"Those that answer Prometheus's job `{job}`.", {"up": query}, stat=True, alarm_below=1
    )


def connections(job: str) -> Panel:
    ours = f'{{job="{job}"}}'
    queries = {
        "open on {{instance}}, port {{port}}": f"bupu_http_connections{ours}",
        "refused a second": f"sum(rate(bupu_http_refused_connections_total{ours}[$__rate_interval]))",
    }
    return Panel("HTTP connections", "short", "Those over a server's limit are refused.", queries)


def now(metric: str, by: str = "", how: str = "sum") -> str:
    return f"{how} by ({by}) ({metric}{REGION})"


def rate(metric: str, by: str = "") -> str:
    selector = metric.replace("}", f", {REGION[1:]}") if "{" in metric else metric + REGION
    return f"sum by ({by}) (rate({selector}[$__rate_interval]))"


def quantile(histogram: str, by: str, share: float = 0.99) -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', f'le, {by}')})"
