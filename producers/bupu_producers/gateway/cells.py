"""From a source's cell to its region and PoA: by a table, or else by the PoA's own name."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from bupu_producers.files.table import NO_VALUE, Table
from bupu_producers.gateway.positions import Areas, Place
from bupu_producers.scenario.antennas import opencellid_columns
from bupu_producers.scenario.load import Setup

Cell = str | int
_HEX = re.compile(r"(?i)(0x)?[0-9a-f]{1,32}")
_DECIMAL = re.compile(r"([0-9]{1,38})(?:[.,]0+)?")
_ROUNDED = re.compile(r"(?i)[0-9]([.,][0-9]+)?e\+[0-9]+")
_NEWEST_FIRST = "nr", "lte"
_SAME_SITE_METRES = 0.5


def as_number(text: str, base: int = 10) -> Cell:
    """The text itself if it is no number."""
    if (hexadecimal := _HEX.fullmatch(text)) and (base == 16 or hexadecimal[1]):
        return int(text, 16)
    return int(decimal[1]) if (decimal := _DECIMAL.fullmatch(text)) else text


class Cells:
    """`base` is that in which the source writes numbers as text. Of two PoAs of one name, the first region's counts."""

    def __init__(self, setups: list[Setup], table: Path | None, base: int, note: Callable[[str], None]) -> None:
        places = [Place(one.region.name, poa) for one in setups for poa in one.region.topology.poa_names]
        self._base, self._named = base, {place.poa: place for place in reversed(places)}
        self._numbered = {as_number(place.poa): place for place in reversed(places)}
        self._listed = _read_table(table, setups, places, note) if table else {}
        if not table and (shared := [place.poa for place in places if self._named[place.poa] != place]):
            note(
                f"several regions have a PoA {shared[0]!r}, and a cell of that name counts for the first; "
                "to choose, give --cells with the columns cell, poa and region"
            )

    def place(self, cell: Cell) -> Place | None:
        key = cell if isinstance(cell, int) else as_number(cell, self._base)
        return self._listed.get(key) or self._named.get(str(cell)) or self._numbered.get(key)

    def describe(self, cell: Cell) -> str:
        key = cell if isinstance(cell, int) else as_number(cell, self._base)
        written = repr(cell[:40]) if isinstance(cell, str) else str(cell)
        number = f" ({key}, or {key:#x})" if isinstance(key, int) else ""
        return (
            f"cell {written}{number} is no PoA's name, and {'is not in' if self._listed else 'there is no'} --cells; "
            "if it is new in the scenario or the table, restart the gateway"
        )


def _columns(names: list[str], _: list[str]) -> list[str] | None:
    if "cell" in names and ("poa" in names or {"lon", "lat"} <= {*names}):
        return names
    return opencellid_columns(names)


def _read_table(path: Path, setups: list[Setup], places: list[Place], note: Callable[[str], None]) -> dict[Cell, Place]:
    table = Table(path, _columns, "columns cell and poa, nor OpenCellID's")
    found = _by_name(table, setups, places) if "poa" in table.columns else _by_position(table, setups, note)
    if not found:
        raise table.file.error("it has no cell of this scenario", 0)
    return found


def _rows(table: Table) -> Iterator[tuple[Cell, dict[str, str]]]:
    for row in table:
        values = dict(zip(table.columns, row, strict=True))
        if _ROUNDED.fullmatch(text := table.file.name(values["cell"], "the cell")):
            raise table.file.error(f"the cell {text!r} was rounded by a spreadsheet; format the column as text")
        if re.fullmatch(r"[1-9]\d{0,2}([., '\u00a0\u202f]\d{3})+", text):
            raise table.file.error(f"the cell {text!r} has a separator of thousands; write it without")
        yield as_number(text), values


def _by_name(table: Table, setups: list[Setup], places: list[Place]) -> dict[Cell, Place]:
    """With one region, a column `region` is the user's own."""
    named, found = defaultdict[str, list[Place]](list), dict[Cell, Place]()
    for place in places:
        named[place.poa].append(place)
    for cell, values in _rows(table):
        poa, region = values["poa"], values.get("region", "") if len(setups) > 1 else ""
        if not (meant := [place for place in named[poa] if region in ("", place.region)]):
            where = f"region {region[:40]!r}" if region else " or ".join(setup.source for setup in setups)
            raise table.file.error(f"{where} has no PoA {poa[:40]!r}")
        if len(meant) > 1:
            raise table.file.error(f"several regions have a PoA {poa!r}; say which is meant in a column `region`")
        if found.setdefault(cell, meant[0]) != meant[0]:
            raise table.file.error(f"cell {values['cell']!r} is listed for both {found[cell].poa!r} and {poa!r}")
    return found


def _rows_with_position(table: Table) -> Iterator[tuple[Cell, str, tuple[float, float] | None]]:
    for cell, values in _rows(table):
        lon, lat = values["lon"], values["lat"]
        is_missing = lon.lower() in NO_VALUE or lat.lower() in NO_VALUE
        point = None if is_missing else (table.number(lon, "lon"), table.number(lat, "lat"))
        yield cell, values.get("radio", "").lower(), point


def _by_position(table: Table, setups: list[Setup], note: Callable[[str], None]) -> dict[Cell, Place]:
    """An export has many networks, whose ids repeat. A row that became a PoA goes first, and then the newer radio."""
    listed = list(_rows_with_position(table))
    rows = [(cell, radio, *point) for cell, radio, point in listed if point]
    if unplaced := len(listed) - len(rows):
        note(f"{table.file.path}: left out {unplaced} rows without a position")
    candidates: dict[Cell, list[tuple[tuple[bool, int], Place]]] = defaultdict(list)
    places, distances = Areas(setups, degrees=True).nearest([(lon, lat) for *_, lon, lat in rows])
    for (cell, radio, *_), place, metres in zip(rows, places, distances.tolist(), strict=True):
        if place:
            candidates[cell].append(((metres > _SAME_SITE_METRES, (*_NEWEST_FIRST, radio).index(radio)), place))
    best = {cell: {poa for rank, poa in some if rank == min(some)[0]} for cell, some in candidates.items()}
    if ambiguous := [cell for cell, poas in best.items() if len(poas) > 1]:
        note(f"{table.file.path}: left out {len(ambiguous)} cells that stand at several PoAs, such as {ambiguous[0]}")
    return {cell: min(poas) for cell, poas in best.items() if len(poas) == 1}
