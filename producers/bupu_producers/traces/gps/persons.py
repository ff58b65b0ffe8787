"""SUMO's tables do not mark persons. They show by their type, columns of their own, or by an edge with no lane."""

import pyarrow
import pyarrow.compute as pc

from bupu_producers.files.records import Batch, Texts
from bupu_producers.files.table import column_name
from bupu_producers.traces.notes import TraceNotes

_TYPES = "DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE"


class Persons:
    """SUMO names the columns after the first thing that it writes, so `person_id` may well hold vehicles."""

    def __init__(self, header: list[str], notes: TraceNotes) -> None:
        names = list(map(column_name, header))

        def find(ending: str, prefixes: tuple[str, ...] = ("vehicle_", "", "person_", "container_")) -> int | None:
            return next((names.index(prefix + ending) for prefix in prefixes if prefix + ending in names), None)

        self._type, self._lane, self._edge, self._notes = find("type"), find("lane"), find("edge"), notes
        own = [find(ending, ("person_",)) for ending in ("id", "x", "y")]
        self.own_columns = [place for place in own if place is not None and "vehicle_id" in names and None not in own]
        """The id, x and y."""
        self._begins_with_one = "person_id" in names and not self.own_columns
        self.are_unmarked = (
            self._begins_with_one and self._type is None and self._lane is None and "timestep_time" in names
        )
        self._has_lanes = False

    def marks(self, batch: Batch) -> Texts:
        """For the rows whose id is not in a column of persons."""
        types = None if self._type is None else pc.utf8_upper(batch.texts(self._type))
        marks = pyarrow.repeat(False, len(batch.lines)) if types is None else pc.is_in(types, pyarrow.array(_TYPES))
        if self._lane is None or self._edge is None:
            return marks
        on_lane = pc.not_equal(batch.texts(self._lane), "")
        self._has_lanes = self._has_lanes or pc.any(on_lane).as_py()
        has_cars = types is not None and pc.any(pc.equal(types, "DEFAULT_VEHTYPE")).as_py()
        if not self._has_lanes and (has_cars or not self._begins_with_one):
            self._notes.chose("no row has a lane, as in a mesoscopic run, so only the default type marks a person")
            return marks
        return pc.or_(marks, pc.and_not(pc.not_equal(batch.texts(self._edge), ""), on_lane))
