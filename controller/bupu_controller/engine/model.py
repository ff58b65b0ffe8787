"""The region's tree and services as arrays, and their names as numbers. It knows nothing of vehicles or of time."""

from functools import cached_property

from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.routes import Routes
from bupu_controller.placement.model.subtrees import Subtrees
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.region import Region
from bupu_schemas.service_mix import ServiceMix


class Model:
    def __init__(self, region: Region, tree: Tree | None = None) -> None:
        self.region, self.control, self.services = region, region.control, region.services
        self.tree = tree or Tree(region.topology)
        self.routes = Routes.of(self.tree, detours=self.control.routing == "any")
        self.demands = Demands(self.tree, self.services, self.routes.round_trips())
        self.resources = self.demands.resources
        takes_time = any(one.start_seconds or (one.state_mb and self.tree.links.seconds.any()) for one in self.services)
        self.moves_overlap = self.control.acknowledgements or takes_time
        """Whether a chain's old copy holds its room while the new one starts."""
        self.service_names = [service.name for service in self.services]
        self.service_index = NameIndex(self.service_names)
        self.service_numbers = {name: number for number, name in enumerate(self.service_names)}
        self.shared = {service.name for service in self.services if service.seats}
        self.service_mix = ServiceMix(self.services, self.control.seed)

    @cached_property
    def poa_index(self) -> NameIndex:
        return NameIndex(self.tree.poa_names)

    @cached_property
    def poa_digest(self) -> str:
        return self.region.topology.poa_digest()

    @cached_property
    def datacenter_names(self) -> TextColumn:
        return TextColumn.of(self.tree.names)

    @cached_property
    def datacenter_index(self) -> NameIndex:
        return NameIndex(self.datacenter_names)

    @cached_property
    def subtrees(self) -> Subtrees:
        return Subtrees.of(self.tree, self.routes, self.demands)

    def has_datacenter(self, name: str) -> bool:
        return name in self.tree.index and name not in self.region.removed
