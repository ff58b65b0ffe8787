"""The agents dashboard: what became of the commands."""

from dashboards.panels.panel import Panel, now, quantile, rate, up

PANELS = (
    up("Controllers up", "bupu"),
    Panel(
        "In flight",
        "short",
        "Starts that await their acknowledgement.",
        {"starts": now("bupu_commands_in_flight")},
        stat=True,
    ),
    *(
        Panel(title, "short", text, {"count": now(metric)}, stat=True, alarm_at=1)
        for title, text, metric in (
            ("Failing chains", "Their last start has failed.", "bupu_failing_chains"),
            ("Down", "Datacenters whose agents are silent. `bupu status` names them.", "bupu_down_datacenters"),
            ("Avoided", "Datacenters on which starts keep failing.", "bupu_avoided_datacenters"),
        )
    ),
    Panel(
        "Command to ready",
        "s",
        "From the commit of a start to its acknowledgement. It is 0 without acknowledgements.",
        {
            f"{{{{service}}}} {name}": quantile("bupu_command_to_ready_seconds", "service", share)
            + " >= 0 or on () vector(0)"
            for name, share in (("median", 0.5), ("99th percentile", 0.99))
        },
    ),
    Panel(
        "Starts in flight",
        "short",
        "If they keep growing, the agents are too slow.",
        {
            "all": now("bupu_commands_in_flight"),
            "optional moves": now("bupu_optional_moves_in_flight"),
            "queued": now("bupu_queued_starts"),
        },
    ),
    Panel(
        "Copies that should leave",
        "short",
        "Each holds its CPU until it has stopped. A chain waits while it has a ready copy and no other place.",
        {
            "waiting": now("bupu_waiting_chains"),
            "stopping": now("bupu_stopping_copies"),
            "failing to stop": now("bupu_failing_stops"),
        },
    ),
    Panel(
        "Arrival to first service",
        "s",
        "The mean, on the feed's clock.",
        {
            "{{service}}": " / ".join(
                rate(f"bupu_first_{what}_total", "service") for what in ("service_seconds", "services")
            )
        },
    ),
    Panel(
        "Acknowledgements",
        "ops",
        "What became of starts, stops and running copies.",
        {"{{outcome}}": rate('bupu_answers_total{outcome!="no-effect"}', "outcome")},
        stacked=True,
    ),
    Panel(
        "Agents",
        "short",
        "Those that have ever sent a heartbeat.",
        {"{{state}}": now("bupu_agents", "state")},
        stacked=True,
    ),
)
