"""The placement dashboard: what runs where, at what cost, and how well it serves the vehicles."""

from dashboards.panels.panel import Panel, now, rate, up

_MIGRATIONS = 'bupu_commands_total{type="migrate"}'
_RATES = "for each second of real time, so a fast replay raises it."
PANELS = (
    up("Controllers up", "bupu"),
    Panel("Vehicles", "short", "Present, served or not.", {"vehicles": now("bupu_vehicles")}, stat=True),
    Panel("Cost a second", "short", "Of the last window.", {"cost": now("bupu_cost_per_second")}, stat=True),
    Panel(
        "Unserved", "short", "Chains that run nowhere.", {"chains": now("bupu_unserved_chains")}, stat=True, alarm_at=1
    ),
    Panel(
        "Needed augmentation",
        "none",
        "The least factor on all capacities at which every chain would fit. Infinite if none would do.",
        {"needed": now("bupu_needed_augmentation", how="max")},
        stat=True,
        alarm_at=1.0001,
    ),
    Panel("Drained", "short", "Datacenters kept empty.", {"drained": now("bupu_drained_datacenters")}, stat=True),
    Panel(
        "Cost by part",
        "short",
        "For one second of event time.",
        {"{{part}}": now("bupu_cost_per_second", "part")},
        stacked=True,
    ),
    Panel(
        "Augmentation",
        "none",
        "The factor by which capacity is stretched, and the one that would serve all; 1 is none.",
        {
            "{{region}}": now("bupu_augmentation_ratio", "region", "max"),
            "{{region}} needed": now("bupu_needed_augmentation", "region", "max"),
        },
    ),
    Panel(
        "SLA violations",
        "ops",
        f"Violations begun {_RATES}",
        {"{{service}}": rate("bupu_sla_violations_total", "service")},
        stacked=True,
    ),
    Panel(
        "Chains in violation",
        "short",
        f"Violation seconds {_RATES} Also the chains that are unserved now.",
        {"{{service}}": rate("bupu_sla_violation_seconds_total", "service"), "unserved": now("bupu_unserved_chains")},
    ),
    Panel(
        "Availability",
        "percentunit",
        "The share of the vehicles' time in which a ready copy meets their target.",
        {
            "{{service}}": f"1 - {rate('bupu_sla_violation_seconds_total', 'service')}"
            f" / clamp_min({rate('bupu_vehicle_seconds_total', 'service')}, 1e-9)"
        },
    ),
    Panel(
        "CPU beside the main chains",
        "short",
        "What standbys hold, and old copies until the new ones are ready.",
        {
            "standbys": now("bupu_standby_cpu_units"),
            "old copies, level {{level}}": now("bupu_overlap_cpu_units", "level"),
        },
        stacked=True,
    ),
    Panel(
        "Worst load",
        "percentunit",
        "What the fullest datacenter holds, with old and stopping copies, over its capacity.",
        {"{{region}}": now("bupu_worst_load_ratio", "region", "max")},
    ),
    Panel(
        "Crowded starts",
        "ops",
        f"Starts on a datacenter that is overfull with its old and stopping copies, {_RATES}",
        {"{{region}}": rate("bupu_crowded_starts_total", "region")},
    ),
    Panel(
        "Detours and standbys",
        "short",
        "Main chains off their vehicles' paths, and standbys.",
        {"detours": now("bupu_detours"), "standbys": now("bupu_standbys")},
    ),
    Panel(
        "Migrations by reason",
        "ops",
        f"Migrations {_RATES}",
        {"{{reason}}": rate(_MIGRATIONS, "reason"), "a standby takes over": rate("bupu_takeovers_total")},
        stacked=True,
    ),
    Panel(
        "Reshuffles and bounces",
        "ops",
        "Windows that placed chains anew, and migrations straight back to the datacenter before.",
        {"reshuffles": rate("bupu_reshuffles_total"), "bounces": rate("bupu_bounces_total")},
    ),
    Panel(
        "Utilisation by level",
        "percentunit",
        "CPU in use over capacity; level 0 is the edge.",
        {"{{region}} level {{level}}": now("bupu_utilisation_ratio", "region, level", "max")},
    ),
    Panel(
        "Short of capacity",
        "short",
        "Chains that do not fit without a stretch, by the highest datacenter that could serve them.",
        {"{{datacenter}}": now("bupu_short_chains", "datacenter") + " or on () vector(0)"},
    ),
    Panel(
        "Chains by level",
        "short",
        "Where the chains run.",
        {"level {{level}}": now("bupu_chains", "level")},
        stacked=True,
    ),
)
