"""The gateway dashboard: what the sources send, and what is made of it."""

from dashboards.panels.panel import REGION, Panel, connections, now, rate, up

PANELS = (
    up("Gateways up", "bupu-gateway"),
    Panel(
        "Silent sources",
        "short",
        "Gateways whose source is not known to be alive. They send no ticks, and release nobody.",
        {"silent": f"sum(1 - bupu_gateway_source_alive{REGION})"},
        stat=True,
        alarm_at=1,
    ),
    Panel("Vehicles", "short", "Present by the sources.", {"vehicles": now("bupu_gateway_vehicles")}, stat=True),
    Panel("Waiting events", "short", "Not yet in Kafka.", {"events": now("bupu_gateway_waiting_events")}, stat=True),
    Panel(
        "Messages",
        "ops",
        "Polls, POSTs and MQTT messages, by what became of them.",
        {"{{outcome}}": rate("bupu_gateway_messages_total", "outcome")},
        stacked=True,
    ),
    Panel(
        "Reports",
        "ops",
        "One for each vehicle in a message. The gateway's log has an example of each fault.",
        {"{{outcome}}": rate("bupu_gateway_reports_total", "outcome")},
        stacked=True,
    ),
    Panel(
        "Events",
        "ops",
        "Written to Kafka. Most arrivals are repetitions.",
        {"{{type}}": rate("bupu_gateway_events_total", "type")},
        stacked=True,
    ),
    connections("bupu-gateway"),
)
