"""The dashboards in Grafana's own format. `make generate` writes them to dashboards/grafana/dashboards/."""

from typing import Any

from dashboards.panels import DASHBOARDS
from dashboards.panels.panel import Panel

DATASOURCE = {"type": "prometheus", "uid": "bupu-prometheus"}
_NO_DATA = {"type": "special", "options": {"match": "null+nan", "result": {"text": "no data", "color": "red"}}}
_WIDTH = 24


def _place(number: int, stats: int) -> tuple[int, int, int, int]:
    """One row of single figures, then charts two to a row."""
    if number < stats:
        left, right = _WIDTH * number // stats, _WIDTH * (number + 1) // stats
        return left, 0, right - left, 4
    row, column = divmod(number - stats, 2)
    return _WIDTH // 2 * column, 4 + 8 * row, _WIDTH // 2, 8


def _thresholds(panel: Panel) -> list[dict[str, Any]]:
    steps: list[tuple[str, float | None]] = [("green", None)]
    if panel.alarm_below is not None:
        steps = [("red", None), ("green", panel.alarm_below)]
    if panel.alarm_at is not None:
        steps.append(("red", panel.alarm_at))
    return [{"color": colour, "value": value} for colour, value in steps]


def _panel(number: int, panel: Panel, stats: int) -> dict[str, Any]:
    """A single figure asks only for the present. Over a range it would keep the last value of a dead process."""
    chart = {"fillOpacity": 50 if panel.stacked else 0, "stacking": {"mode": "normal" if panel.stacked else "none"}}
    defaults = {
        "unit": panel.unit,
        "color": {"mode": "thresholds" if panel.stat else "palette-classic"},
        "thresholds": {"mode": "absolute", "steps": _thresholds(panel)},
        "mappings": [_NO_DATA] if panel.stat else [],
        "custom": {} if panel.stat else chart,
    }
    options = {"reduceOptions": {"calcs": ["last"]}} if panel.stat else {"tooltip": {"mode": "multi"}}
    return {
        "id": number + 1,
        "type": "stat" if panel.stat else "timeseries",
        "title": panel.title,
        "description": panel.description,
        "datasource": DATASOURCE,
        "gridPos": dict(zip("xywh", _place(number, stats), strict=True)),
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
        "targets": [
            {
                "refId": chr(ord("A") + index),
                "datasource": DATASOURCE,
                "expr": query,
                "legendFormat": legend,
                "instant": panel.stat,
                "range": not panel.stat,
            }
            for index, (legend, query) in enumerate(panel.queries.items())
        ],
    }


def _dashboard(uid: str, title: str, panels: tuple[Panel, ...]) -> dict[str, Any]:
    region = {
        "name": "region",
        "label": "Region",
        "type": "query",
        "datasource": DATASOURCE,
        "query": "label_values(bupu_region_running, region)",
        "refresh": 2,
        "multi": True,
        "includeAll": True,
        "current": {"text": "All", "value": "$__all"},
    }
    return {
        "uid": uid,
        "title": title,
        "tags": ["bupu"],
        "schemaVersion": 39,
        "refresh": "5s",
        "time": {"from": "now-15m", "to": "now"},
        "graphTooltip": 1,
        "links": [{"type": "dashboards", "tags": ["bupu"], "includeVars": True, "keepTime": True}],
        "templating": {"list": [region]},
        "panels": [_panel(number, panel, sum(other.stat for other in panels)) for number, panel in enumerate(panels)],
    }


def dashboards() -> dict[str, dict[str, Any]]:
    """By file name."""
    return {f"{name}.json": _dashboard(f"bupu-{name}", *content) for name, content in DASHBOARDS.items()}
