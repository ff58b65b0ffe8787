"""A shortage in words."""

from bupu_cli.output import printable
from bupu_schemas.outputs import Shortage


def describe_shortage(shortage: Shortage) -> str:
    is_cpu = shortage.resource == "cpu"
    need = f"{shortage.units} units" if is_cpu else f"{shortage.amount:.12g} {shortage.resource}"
    taken = "" if shortage.priority is None else f"; priority {shortage.priority} has taken the room"
    return printable(
        f"short of {'CPU' if is_cpu else shortage.resource}: {shortage.datacenter} has no room for {shortage.chains} "
        f"chains ({need}), most of them at PoA {shortage.poa}{taken}"
    )
