"""The lookup dashboard: whether vehicles learn where their services are."""

from dashboards.panels.panel import Panel, connections, rate, up

PANELS = (
    up("Lookups up", "bupu-lookup"),
    Panel(
        "Ready", "short", "Lookups that have caught up.", {"ready": "sum(bupu_lookup_ready)"}, stat=True, alarm_below=1
    ),
    Panel("Vehicles", "short", "Of all regions.", {"vehicles": "max(bupu_lookup_vehicles)"}, stat=True),
    Panel(
        "Oldest answers",
        "s",
        "Since they were last known to be current.",
        {"age": "max(bupu_lookup_age_seconds)"},
        stat=True,
        alarm_at=5,
    ),
    Panel(
        "Queries",
        "reqps",
        "Of all regions, by `ok` or the code of their refusal.",
        {"{{outcome}}": "sum by (outcome) (rate(bupu_lookup_queries_total[$__rate_interval]))"},
        stacked=True,
    ),
    Panel(
        "Waiting clients",
        "percentunit",
        "Long polls, as a share of each lookup's limit.",
        {"{{instance}}": "bupu_lookup_waiting_clients / bupu_lookup_waiting_clients_limit"},
    ),
    Panel(
        "Changed answers",
        "ops",
        "What the controllers write, and what each lookup reads.",
        {
            "written for {{region}}": rate("bupu_endpoint_updates_total", "region"),
            "read by {{instance}}": "rate(bupu_lookup_records_total[$__rate_interval])",
            "unreadable to {{instance}}": "rate(bupu_lookup_unreadable_records_total[$__rate_interval])",
        },
    ),
    Panel(
        "Copies without an endpoint",
        "ops",
        "Their agents named none, or a bad one, so no vehicle can reach them.",
        {"{{outcome}}": rate('bupu_answers_total{outcome=~"no-endpoint|bad-endpoint"}', "outcome")},
        stacked=True,
    ),
    connections("bupu-lookup"),
)
