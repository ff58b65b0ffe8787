"""Carry a stored state over into a scenario whose datacenters, PoAs or services are not the same."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bupu_controller.engine.copies.rows import OLD, STANDBY, WANTED
from bupu_controller.engine.slots import INSTANCE, RETIRED, RIDER
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, distinct
from bupu_schemas.outputs import Command
from bupu_schemas.region import Region

_NAMES_SHOWN = 5


class Stranded(NamedTuple):
    """Vehicles whose PoA or service is gone, so that no place can be found for their chains."""

    rows: Bools
    """Marks them among the stored rows."""
    by_poa: Counter[str]
    by_service: Counter[str]

    def describe(self) -> str | None:
        """With the way on. None if there are none."""
        causes = [
            f"{count} vehicles {what} {name!r}"
            for what, counts in (("are at PoA", self.by_poa), ("use service", self.by_service))
            for name, count in counts.most_common(_NAMES_SHOWN)
        ]
        if not causes:
            return None
        return (
            f"the scenario lacks what running chains need: {', '.join(causes)}. Keep those in the scenario until the "
            "vehicles have gone (a PoA may be attached to another datacenter), or add --release-stranded to release "
            f"these {self.rows.sum()} chains and keep the rest"
        )


def find_stranded(stored: StoredState, region: Region) -> Stranded:
    is_vehicle = (stored.rows["kind"] != INSTANCE) & (stored.rows["phase"] != RETIRED)

    def lacking(numbers: Ints, then: list[str], now: list[str]) -> tuple[Bools, Counter[str]]:
        marks = _are_gone(then, now)[numbers]
        return marks, Counter(map(then.__getitem__, numbers[marks & is_vehicle].tolist()))

    at_poa, by_poa = lacking(stored.rows["poa"], stored.scenario.poas, region.topology.poa_names)
    services = [service.name for service in region.services]
    with_service, by_service = lacking(stored.rows["service"], stored.scenario.services, services)
    return Stranded((at_poa & is_vehicle) | with_service, by_poa, by_service)


def release_stranded(stored: StoredState, stranded: Stranded, region: str) -> list[Command]:
    """Take them out of the stored state, whose seq moves on past the commands that are returned."""
    scenario, last, releases = stored.scenario, stored.last, []
    window = int(last.window or 0) if (last.window or 0) % 1 == 0 else last.window or 0
    copies = stored.copies[np.isin(stored.copies["state"], WANTED)]
    standbys, olds = copies[copies["role"] == STANDBY], copies[(copies["role"] == OLD) & (copies["kept_by"] > 0)]
    kept = {chain: scenario.datacenters[host] for chain, host in olds[["chain", "host"]].tolist()}
    places = np.flatnonzero(stranded.rows)
    if not len(places):
        return []
    for place, vehicle in zip(places.tolist(), stored.vehicles.pick(places).values(), strict=True):
        row = {name: column[place] for name, column in stored.rows.items()}
        for chain in (row, *standbys[standbys["slot"] == row["slot"]]):
            if chain["host"] != NOWHERE and row["kind"] != RIDER:
                last.seq += 1
                names = (
                    str(chain["chain"]),
                    vehicle,
                    scenario.services[row["service"]],
                    scenario.datacenters[chain["host"]],
                )
                cpu = stored.allocations[chain["allocation"]]
                releases.append(
                    Command(
                        "release", region, last.seq, window, *names, cpu, "scenario", stop_on=kept.get(chain["chain"])
                    )
                )
    stored.drop_vehicles(stranded.rows)
    return releases


def with_removed_hosts(stored: StoredState, region: Region) -> Region:
    """Chains must migrate away from a datacenter that was removed. So until the scenario changes again it stays in the
    tree, under the root, with no capacity and on no PoA's path.
    """
    if stored.scenario.datacenters == region.topology.names:
        return region
    kept = _with_empty_datacenters(region, stored.scenario.datacenters[len(region.topology.names) :])
    if kept is not region and describe_scenario(kept).model == stored.scenario.model:
        return kept
    tree, hosts = region.topology, distinct(stored.rows["host"], stored.copies["host"])
    hosts = hosts[hosts != NOWHERE]
    gone = [
        stored.scenario.datacenters[host] for host in hosts[_are_gone(stored.scenario.datacenters, tree.names)[hosts]]
    ]
    return _with_empty_datacenters(region, gone)


def _with_empty_datacenters(region: Region, gone: list[str]) -> Region:
    if not gone:
        return region
    tree = region.topology
    columns = ["parent", "level", "capacity", "cpu_price", "link_delay_ms", "bandwidth_price"]
    columns += [column for column in ("link_price_per_gb", "link_mbit_per_s") if getattr(tree, column)]
    longer = {column: getattr(tree, column) + [0] * len(gone) for column in columns}
    longer["resources"] = {name: stock + [0] * len(gone) for name, stock in tree.resources.items()}
    return replace(region, topology=replace(tree, names=tree.names + gone, **longer), removed=frozenset(gone))


def _are_gone(then: list[str], now: list[str]) -> Bools:
    if then == now:
        return np.zeros(len(then), np.bool_)
    kept = set(now)
    return np.array([name not in kept for name in then], np.bool_)
