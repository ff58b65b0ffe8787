"""`bupu explain`."""

from argparse import Namespace

from bupu_cli.api_client import ask
from bupu_cli.output import print_json, print_table, printable
from bupu_schemas.api import Explanation
from bupu_schemas.costs import cost_period


def run(args: Namespace) -> None:
    found = ask(args, "vehicle", Explanation, id=args.vehicle)
    if args.json:
        print_json(found)
        return
    for number, one in enumerate((found, *found.others)):
        print(end="\n" * bool(number))
        _print(one)


def _place(found: Explanation) -> str:
    if not found.shared:
        return f"Its chain {found.chain} " + (f"runs on {found.datacenter}." if found.datacenter else "is unserved.")
    if not (seat := found.seat):
        return "It has no seat."
    where = (
        f"on {found.datacenter}, with {seat.taken} of {seat.seats} seats taken" if found.datacenter else "with no place"
    )
    what = "is an instance" if seat.instance == found.vehicle else f"sits in instance {seat.instance}"
    return f"It {what} {where}." + " That is being emptied." * seat.is_emptied


def _print(found: Explanation) -> None:
    lines = [
        f"Vehicle {found.vehicle} is at PoA {found.poa}, with service {found.service} "
        f"(target {found.target_delay_ms:g} ms) under load {found.load:g}.",
        _place(found),
    ]
    if found.revision or found.phase != "current":
        lines.append(f"It is {found.phase}" + (f", and has revision {found.revision}." if found.revision else "."))
    if found.unserved_because:
        lines.append(f"It has no place: {found.unserved_because}.")
    if found.resources:
        lines.append(
            f"Each copy holds {', '.join(f'{amount:.12g} {name}' for name, amount in found.resources.items())}."
        )
    if found.priority:
        lines.append(f"Its priority is {found.priority}.")
    for listing in found.listed_by:
        silent = ", and has fallen silent" * listing.silent
        where = f"PoA {listing.poa}" if listing.poa else "a PoA that the scenario lacks"
        lines.append(f"Source {listing.source} lists it at {where}{silent}.")
    if move := found.last_move:
        what = (
            "was deployed"
            if move.source is None
            else f"moved from {move.source}"
            if found.datacenter
            else f"lost {move.source}"
        )
        lines.append(f"It {what} at {move.time:.15g} s; the reason was {move.reason}.")
    if to := found.requests:
        where = f"{to.endpoint or 'a copy whose agent has named no endpoint,'} on {to.datacenter}"
        lines.append(f"Its requests go to {where}" + ("." if to.meets_target else ", which misses its target."))
        lines += [f"The copy on {name} served before, and stays for a moment." for name in to.lingering]
    if found.detour:
        lines.append(f"That is off its path. The route is {' > '.join(found.route)}.")
    old = f" Its old copy on {found.old_copy} runs until then." if found.old_copy else ""
    if found.ready_at is not None:
        lines.append(f"It will be ready at {found.ready_at:.15g} s.{old}")
    if found.in_flight:
        lines.append(f"It is in flight: its agent has not yet said that it is ready.{old}")
    if found.waits_because:
        lines.append(f"It waits to {'move' if found.datacenter else 'start'}: {found.waits_because}.")
    if found.failure is not None:
        where = f" on {', '.join(found.failed_on)}" if found.failed_on else ""
        lines.append(f"It has lately failed{where}. The last cause: {found.failure}")
    for number, one in enumerate(found.forecasts):
        stays = number == 0 and one.poa == found.poa
        what = f"stays at PoA {one.poa} until" if stays else f"will be at PoA {one.poa} at"
        lines.append(
            f"A forecast of {one.made:.15g} s says that the vehicle {what} {one.at:.15g} s, "
            f"with a chance of {one.chance:.1%}."
        )
    for standby in found.standbys:
        state = "ready" if standby.ready_at is None else f"ready at {standby.ready_at:.15g} s"
        state = "in flight" if standby.in_flight else state
        lines.append(
            f"Standby {standby.chain} on {standby.datacenter} is {state}. It was started for PoA {standby.for_poa}, "
            f"and the chance that it is needed soon is {standby.chance:.1%}."
        )
    print(*map(printable, lines), "", sep="\n")
    seconds, _ = cost_period(*(option.cost_per_second or 0 for option in found.path))
    rows = [
        (
            o.datacenter,
            o.cpu and "+".join(map(str, o.cpu)),
            o.network_delay_ms,
            o.delay_ms,
            o.cost_per_second and o.cost_per_second * seconds,
            o.free,
            o.verdict,
        )
        for o in reversed(found.path)
    ]
    cost = "cost/s" if seconds == 1 else "cost/h"
    print_table([("datacenter", "CPU", "network ms", "total ms", cost, "free", ""), *rows], text_columns=(0, 6))
