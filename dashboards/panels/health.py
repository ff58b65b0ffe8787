"""The health dashboard: whether the controllers run and keep up."""

from dashboards.panels.panel import Panel, connections, now, quantile, rate, up

PANELS = (
    up("Controllers up", "bupu"),
    Panel(
        "Regions running",
        "short",
        "Regions that have an owner.",
        {"regions": now("bupu_region_running")},
        stat=True,
        alarm_below=1,
    ),
    Panel(
        "Cut off from Kafka",
        "short",
        "Instances whose cluster does not answer.",
        {"instances": "sum(1 - bupu_broker_up)"},
        stat=True,
        alarm_at=1,
    ),
    Panel(
        "Not ready",
        "short",
        "Instances whose windows cannot commit.",
        {"instances": "sum(1 - bupu_ready)"},
        stat=True,
        alarm_at=1,
    ),
    Panel(
        "Warnings", "short", "`bupu status` has their text.", {"warnings": now("bupu_warning")}, stat=True, alarm_at=1
    ),
    Panel(
        "Since the last commit",
        "s",
        "It grows while a feed is quiet, too.",
        {"age": f"time() - {now('bupu_last_commit_timestamp_seconds', '', 'min')}"},
        stat=True,
    ),
    Panel(
        "Memory",
        "bytes",
        "Of the largest instance.",
        {"resident": "max(process_resident_memory_bytes and on (instance, job) bupu_broker_up)"},
        stat=True,
    ),
    Panel(
        "Lag",
        "s",
        "The age of the oldest event that is not read yet.",
        {"{{region}}": now("bupu_lag_seconds", "region", "max")},
    ),
    Panel(
        "Records behind",
        "short",
        "Unread records in the region's partition.",
        {"{{region}}": now("bupu_lag_records", "region", "max")},
    ),
    Panel(
        "Solve time against T",
        "s",
        "99th percentiles. The controller keeps up while a commit follows its window's close within T.",
        {
            "{{region}} solve": quantile("bupu_solve_seconds", "region"),
            "{{region}} close to commit": quantile("bupu_commit_delay_seconds", "region"),
            "{{region}} T": now("bupu_period_seconds", "region", "max"),
        },
    ),
    Panel(
        "Time by phase",
        "percentunit",
        "The share of real time spent on each phase of a window.",
        {"{{phase}}": rate("bupu_window_phase_seconds_sum", "phase")},
        stacked=True,
    ),
    Panel(
        "Events",
        "ops",
        "A late event joins the open window.",
        {"all": rate("bupu_events_total"), "late": rate("bupu_late_events_total")},
    ),
    Panel(
        "Vehicles by source",
        "short",
        "A vehicle may be in several sources' lists. A feed that names no source shows 0.",
        {"{{source}}": now("bupu_source_vehicles", "source") + " or on () vector(0)"},
    ),
    Panel(
        "Silent sources",
        "short",
        "The vehicles that only they list keep their chains, and count in no availability.",
        {
            "{{source}} is silent": now("bupu_source_silent", "source", "max") + " > 0 or on () vector(0)",
            "unknown vehicles": now("bupu_unknown_vehicles"),
        },
    ),
    Panel(
        "Dead letters",
        "ops",
        "Refused events; bupu.dead-letters has each with its reason.",
        {"{{code}}": rate("bupu_bad_events_total", "code")},
        stacked=True,
    ),
    Panel(
        "Feed repairs",
        "ops",
        "Events that were dropped as stale or repaired, and vehicles released as idle.",
        {"{{repair}}": rate("bupu_feed_repairs_total", "repair")},
        stacked=True,
    ),
    Panel(
        "Waiting operator events",
        "short",
        "`bupu status` lists them.",
        {"{{region}}": now("bupu_scheduled_events", "region")},
    ),
    Panel(
        "Restores",
        "short",
        "Readings of the stored state since each instance started.",
        {"{{region}} on {{instance}}": now("bupu_restores_total", "region, instance")},
    ),
    Panel(
        "Policy faults",
        "ops",
        "Windows in which BUPU stood in for the policy.",
        {"{{region}}": rate("bupu_policy_faults_total", "region")},
    ),
    connections("bupu"),
)
