"""The dashboards in Grafana's own format. `make generate` writes them to dashboards/grafana/dashboards/."""

from typing import Any

from dashboards.panels import DASHBOARDS
from dashboards.panels.panel import Panel

DATASOURCE = {"type": "prometheus", "uid": "bupu-prometheus"}


def _panel(number: int, panel: Panel, stats: int) -> dict[str, Any]:
    """One row of single figures, then charts two to a row."""
    row, column = divmod(number - stats, 2)
    place = (24 // stats * number, 0, 24 // stats, 4) if panel.stat else (12 * column, 4 + 8 * row, 12, 8)
    alarm = [] if panel.alarm_at is None else [{"color": "red", "value": panel.alarm_at}]
    chart = {"fillOpacity": 50 if panel.stacked else 0, "stacking": {"mode": "normal" if panel.stacked else "none"}}
    defaults = {
        "unit": panel.unit,
        "color": {"mode": "thresholds" if panel.stat else "palette-classic"},
        "thresholds": {"mode": "absolute", "steps": [{"color": "green", "value": None}, *alarm]},
        "custom": {} if panel.stat else chart,
    }
    options = {"reduceOptions": {"calcs": ["lastNotNull"]}} if panel.stat else {"tooltip": {"mode": "multi"}}
    return {
        "id": number + 1,
        "type": "stat" if panel.stat else "timeseries",
        "title": panel.title,
        "description": panel.description,
        "datasource": DATASOURCE,
        "gridPos": dict(zip("xywh", place, strict=True)),
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
        "targets": [
            {"refId": chr(ord("A") + index), "datasource": DATASOURCE, "expr": query, "legendFormat": legend}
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
