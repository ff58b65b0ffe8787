"""What the Grafana dashboards show. Each dashboard has a file of its panels."""

from dashboards.panels import agents, gateway, health, lookup, placement

DASHBOARDS = {
    "placement": ("bupu placement", placement.PANELS),
    "health": ("bupu controller health", health.PANELS),
    "agents": ("bupu agents", agents.PANELS),
    "lookup": ("bupu lookup", lookup.PANELS),
    "gateway": ("bupu gateway", gateway.PANELS),
}
"""Each one's title and panels."""
