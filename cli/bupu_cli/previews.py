"""Show what a window would bring."""

from bupu_cli.output import print_table, printable
from bupu_schemas.api import Preview
from bupu_schemas.costs import cost_period

_COMMANDS_SHOWN = 20


def print_preview(preview: Preview) -> None:
    print("Nothing was sent. If no other event came first, the next window would bring:\n")
    counts = (
        ("detours", preview.detours_before, preview.detours),
        ("standbys", preview.standbys_before, preview.standbys),
    )
    costs = preview.cost_per_second_before, preview.cost_per_second_after
    seconds, period = cost_period(*costs)
    print_table(
        [
            ("", "now", "then"),
            ("migrations", None, preview.migrations),
            ("migration cost", None, preview.migration_cost),
            (f"running cost {period}", *(cost * seconds for cost in costs)),
            ("unserved chains", preview.unserved_before, preview.unserved),
            ("chains that cannot leave", None, preview.waiting),
            ("augmentation", None, preview.augmentation),
            *(row for row in counts if any(row[1:])),
        ]
    )
    if shown := preview.commands[:_COMMANDS_SHOWN]:
        print(f"\nThe first {len(shown)} of {preview.command_count} commands (--json has more):\n")
        rows = [
            ("take over", c.vehicle, c.datacenter, c.successor_datacenter, c.reason)
            if c.successor
            else (c.type + " standby" * bool(c.standby_for), c.vehicle, c.source, c.datacenter, c.reason)
            for c in shown
        ]
        print_table([("command", "vehicle", "from", "datacenter", "reason"), *rows], text_columns=range(5))
    if waiting := list(preview.waiting_vehicles.items())[:_COMMANDS_SHOWN]:
        print("\nThese would wait where they are, since no other datacenter can take them (--json has more):\n")
        print_table([("vehicle", "datacenter"), *waiting], text_columns=range(2))
    if preview.unserved:
        print("\nUnserved:", printable(", ".join(preview.unserved_vehicles[:_COMMANDS_SHOWN])))
        if (preview.needed_augmentation or 0) > preview.augmentation:
            print(f"Capacity stretched to R = {preview.needed_augmentation:g} would serve all.")
