"""The placement dashboard: what runs where, at what cost, and how well it serves the vehicles."""

from bupu_controller.service.usage import MOST_DATACENTERS
from dashboards.panels.panel import REGION, Panel, now, rate, up

_MIGRATIONS = 'bupu_commands_total{type="migrate"}'
_RATES = "for each second of real time, so a fast replay raises it."
_DELAYS = rate("bupu_delay_seconds_bucket", "le, service")
_OF_SITE = "region, datacenter, resource"
_FULLNESS = f"max by ({_OF_SITE}) (bupu_datacenter_used{REGION} / (bupu_datacenter_capacity{REGION} > 0))"
_SMALL_TREES = f"A tree of over {MOST_DATACENTERS} datacenters has no data here."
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
        "Delay",
        "s",
        "By the model, over the vehicles' time: the median and the 99th percentile.",
        {f"{{{{service}}}} p{100 * share:g}": f"histogram_quantile({share}, {_DELAYS})" for share in (0.5, 0.99)},
    ),
    Panel(
        "Instances and rollouts",
        "short",
        "Instances of shared services with their free seats, and chains that a rollout has yet to replace.",
        {
            "{{service}} instances": now("bupu_instances", "service"),
            "{{service}} free seats": now("bupu_free_seats", "service"),
            "{{service}} outdated": now("bupu_outdated_chains", "service"),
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
        {
            "{{reason}}": rate(_MIGRATIONS, "reason"),
            "a standby takes over": rate("bupu_takeovers_total"),
            "a change of seat": rate("bupu_seat_changes_total"),
        },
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
        "Fullest datacenters",
        "percentunit",
        f"The ten that use most of a resource, with all their copies. {_SMALL_TREES}",
        {"{{datacenter}}: {{resource}}": f"topk(10, {_FULLNESS})"},
    ),
    Panel(
        "Utilisation by resource",
        "percentunit",
        f"What all copies hold over what all datacenters have. {_SMALL_TREES}",
        {"{{resource}}": f"{now('bupu_datacenter_used', 'resource')} / {now('bupu_datacenter_capacity', 'resource')}"},
    ),
    Panel(
        "Short of capacity",
        "short",
        "Chains that do not fit without a stretch, by the highest datacenter that could serve them and what it lacks.",
        {"{{datacenter}} {{resource}}": now("bupu_short_chains", "datacenter, resource") + " or on () vector(0)"},
    ),
    Panel(
        "Chains by level",
        "short",
        "Where the chains run.",
        {"level {{level}}": now("bupu_chains", "level")},
        stacked=True,
    ),
)
