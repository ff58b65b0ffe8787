"""What a policy is told of the copies beside its chains, which its `residual` does not count."""

import numpy as np

from bupu_controller.engine.copies.rows import OLD, STANDBY, WANTED
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.slots import RETIRED
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct, without
from bupu_controller.placement import policy


def lasting_standbys(copies: CopyTable) -> Records:
    """Those that can still serve their vehicles, with the units that this takes now."""
    rows, standbys = copies.fleet.rows, copies.standbys()
    if len(standbys):
        standbys = standbys[copies.fleet.latest["phase"][standbys["slot"]] != RETIRED]
        standbys = standbys[~rows["gone"][standbys["slot"]] & (rows["target"][standbys["slot"]] != standbys["host"])]
        sizes, allocations, _ = copies.least_sizes(standbys)
        standbys["units"] = sizes["units"]
        standbys = standbys[allocations != NOWHERE]
    columns = [standbys[name] for name in ("slot", "host", "for_poa", "chance", "units")]
    return np.rec.fromarrays(columns, policy.STANDBY).view(policy.STANDBY, np.ndarray)


def taking_over(copies: CopyTable) -> Ints:
    """The chains that the engine has sent to their standbys in this window, since those serve them."""
    standbys = copies[copies.where(*WANTED, role=STANDBY)]
    slots = standbys["slot"][copies.fleet.rows["target"][standbys["slot"]] == standbys["host"]]
    return without(slots, copies.fleet.unplaced)


def real_room(copies: CopyTable, ledger: Ledger, touched: Ints, standbys: Records) -> policy.Room:
    """`touched` includes every chain that cannot stay on its host, and `standbys` are the lasting ones."""
    rows, control, overlap = copies.fleet.rows, copies.model.control, copies.model.moves_overlap
    mains = rows.take(touched[(rows["host"][touched] != rows["target"][touched]) & (rows["host"][touched] != NOWHERE)])
    others = copies[distinct(copies.where(*WANTED, role=OLD), copies.where(*WANTED, role=STANDBY))]
    if control.acknowledgements:
        others = others[~_are_counted(rows, others, standbys, len(ledger.used))]
    else:  # what is dropped or released is gone at once
        mains = mains[~mains["gone"] & overlap]
        others = others[(others["role"] == OLD) & ~rows["gone"][others["slot"]] & overlap]
    leaving = ledger.load(np.append(mains["host"], others["host"]), np.append(mains["held"], others["units"]))
    free, leaving = ledger.room_beside(leaving, ledger.load(standbys["datacenter"], standbys["units"]))
    resources = ledger.free_resources() - copies.fleet.in_transit(touched, copies.model.resources)
    return policy.Room(free, leaving, control.acknowledgements, control.linger_seconds > 0, resources)


def _are_counted(rows: Records, copies: Records, standbys: Records, datacenters: int) -> Bools:
    """Marks the lasting standbys, and for each chain that goes to a copy of its own, the one that `used` holds."""
    slots, hosts = copies["slot"].astype(np.int64), copies["host"]
    counted = np.isin(slots * datacenters + hosts, standbys["slot"] * datacenters + standbys["datacenter"])
    counted &= copies["role"] == STANDBY
    targets = np.flatnonzero((rows["target"][slots] == hosts) & (rows["host"][slots] != hosts))
    counted[targets[np.unique(slots[targets], return_index=True)[1]]] = True
    return counted
