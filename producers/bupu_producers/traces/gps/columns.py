"""Which columns hold the time, the vehicle and its position."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from bupu_schemas.errors import InputError

FILE = "file"
"""In `--columns id=file`: each file is one vehicle."""
NONE = "none"
"""As in `--columns service=none`: the column of that name means something else."""
_OPTIONAL = {
    "service": "service servicename services",
    "valid": "valid isvalid validity fixvalid validfix fixtype fixquality fixstatus gpsstatus",
    "outdated": "outdated",
    "accuracy": "accuracy acc horizontalaccuracy accuracyhorizontal haccuracy",
}
"""Roles that a log need not have, with their usual names."""
_POSITION = "lon", "lat", "x", "y"
_ROLES = "time", "end", "id", *_POSITION, *_OPTIONAL
_NAMES = {
    "time": "timesteptime time timestep t timestamp datetime ts unixtime epoch epochtime unixtimestamp basedatetime "
    "recordedat recordedattime recordtime fixtime devicetime eventtime reporttime simtime seconds timeofday createdat "
    "lastupdated lastupdate headertimestamp feedtimestamp",
    "start": "starttime starttimestamp startdatetime start startedat begintime begin timestart stime sessionstart",
    "end": "endtime endtimestamp enddatetime end endedat finishedat stoptime stop timeend etime sessionend",
    "date": "date day",
    "lon": "lon longitude lng long",
    "lat": "lat latitude",
    "x": "x easting",
    "y": "y northing",
    "point": "wkt geometry geom thegeom point location position shape basestationlocation",
    "id": "vehiclevehicleid vehicleid id vehicle personid containerid vehid veh vid "
    "vehicleno vehiclenum vehiclenumber vehicleref vehiclename taxiid taxi cabid cab busid bus carid car "
    "truckid bikeid deviceid device trackerid userid user uid driverid driver unitid agentid nodeid mmsi imei icao24 "
    "mobilephoneid phoneid subscriberid ueid imsi "
    "plate licenseplate numberplate individuallocalidentifier vehiclevehiclelabel vehiclelabel "
    "trackid track trajectoryid trajid trajectory objectid "
    "tripid vehicletriptripid trip name label",
}
_ANY_THING = re.compile("id|name|label|uid|(node|object|unit)id|user|(device|track|trip|traj|trajectory)(id)?")
"""Names of ids that sites and rows have too."""
_TIME_LIKE = re.compile(r"(?i:time|stamp|date|zeit|fecha|hora)|(_at|[a-z]At|_ts)$")
_OF_THE_RECORD = re.compile("creat|update", re.IGNORECASE)
_CELL = re.compile(
    "(serving|lte|nr)?(cell|cellid|cellidentity|ci|cid|eci|nci|e?cgi|ncgi|pci)|(enb|enodeb|gnb|bs|tower)id"
    "|basestation(id)?|poa"
)
_HEMISPHERES = re.compile(r"(?<=\w)[ _][(\[]?(n/s|e/w)[)\]]?$", re.IGNORECASE)
"""As in `LATITUDE N/S`."""
_PREFIX = "(?:entity|properties|vehicle|position|pos|gps|location|loc|geo|coordinates|coords?|point|utm|utc|local)*"
_SUFFIX = "(?:coordinate|coord|position|pos|center|centre|utc|gmt|local|wgs84|iso)?"
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "mi": 1609.344}
_DEGREES = {"deg": 1.0, "e7": 1e-7, "e6": 1e-6, "rad": 57.29577951308232}
_SPELLINGS = {
    "s": "sec secs second seconds", "ms": "msec millis millisecond milliseconds", "us": "µs μs micros microseconds",
    "ns": "nanos nanoseconds", "min": "mins minute minutes", "h": "hr hrs hour hours", "days": "d day",
    "m": "metre metres meter meters", "km": "kilometres kilometers", "ft": "feet", "mi": "miles",
    "deg": "° dd degree degrees", "rad": "radians", "cm": "", "mm": "", "e7": "", "e6": "",
    "unknown": "px pixel pixels frame frames ticks steps",
}  # fmt: skip
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in (unit, *spellings.split())}
_PATTERNS = {
    role: re.compile(
        f"(person|container)?({_PREFIX}?)({'|'.join(sorted(names.split(), key=len, reverse=True))}){_SUFFIX}"
        f"({'|'.join(unit for unit in _UNITS if unit.isalnum())})?"
    )
    for role, names in _NAMES.items()
    if role != "id"
}
_MEASUREMENTS = re.compile(
    "speed|velocity|alt|ele|height|head|bearing|course|angle|accura|dop$|sat|battery|^z$"
    "|^provider$|dgps|^activity$|^annotation$|^distance$|timestamp|^timeoffset$|^profilename$"
    "|^index$|^rcr$|^(n|ns|e|ew)$"
)


@dataclass
class Columns:
    """Places in the header. Where there are several candidates, the best comes first and the values decide."""

    header: list[str]
    times: list[tuple[int, ...]] = field(default_factory=list)
    """A date and a time of day may have a column each."""
    doubtful_times: list[int] = field(default_factory=list)
    """Those among `times` whose name alone does not show it, such as `tracked_at`, or `date`."""
    start: int | None = None
    end: int | None = None
    """Where each row is a stay, which begins at its time. An end that is not given goes only with `start`."""
    position_unit: str | None = None
    """Where the layout says what the names do not."""
    interval: float = 0
    """Seconds between the points, if the position is a list of them."""
    date: int | None = None
    vehicles: list[int] = field(default_factory=list)
    position: tuple[int, int] | None = None
    """The same column twice if it holds points."""
    degrees: bool | None = None
    """None for points, which may be either."""
    latitude_first: bool = False
    optional: dict[str, int] = field(default_factory=dict)
    """By role, for those that the file has."""
    given: dict[str, str] = field(default_factory=dict)

    @property
    def missing(self) -> list[str]:
        needed = {"time": self.times, "id": self.vehicles or self.given.get("id") == FILE, "position": self.position}
        needed["end"] = self.end is not None or "end" not in self.given
        needed |= {role: role in self.optional for role in _OPTIONAL if self.given.get(role, NONE) != NONE}
        return [role for role, found in needed.items() if not found]

    @property
    def has_ends(self) -> bool:
        return self.end is not None or self.interval > 0

    def title(self, place: int) -> str:
        return self.header[place] or f"column {place + 1}"

    def name(self, place: int) -> str:
        return self.header[place] or str(place + 1)

    def surely_names_vehicles(self, place: int) -> bool:
        return not _ANY_THING.fullmatch(_id_name(self.header[place]))

    def is_label(self, place: int) -> bool:
        return _squashed(self.header[place]).endswith("label")

    @property
    def cell(self) -> int | None:
        """A column that seems to record the serving cell."""
        return next((place for place, name in enumerate(self.header) if _CELL.fullmatch(_squashed(name))), None)

    def unit(self, place: int) -> str | None:
        """In brackets, or at the end of the name."""
        text = _HEMISPHERES.sub("", self.header[place])
        if self.position_unit and place in (self.position or ()):
            return self.position_unit
        if re.fullmatch("frames?(id|no|number|index)?", _squashed(text)):
            return "unknown"
        words = re.findall(r"[^\W_]+|°", bracket[1].lower()) if (bracket := re.search(r"[(\[/](.*)", text)) else []
        if any(word in words for word in ("hh", "yyyy", "mm")) and len(words) > 1:
            return None
        matches = (pattern.fullmatch(_squashed(text)) for pattern in _PATTERNS.values())
        ending = next((match[4] or match[3] for match in matches if match), None)
        last_word = re.split(r"[\W_]+", text.lower())[1:][-1:]
        return next((_UNITS[word] for word in (*words, ending, *last_word) if word in _UNITS), None)

    def scale(self, place: int) -> float | None:
        """From the column's numbers to degrees or metres. None if its unit is neither."""
        unit = self.unit(place)
        return 1.0 if unit is None else (_DEGREES if self.degrees else _METRES).get(unit)

    def metres_in_unit(self, place: int) -> float:
        """Of a length, which is in metres unless its name says otherwise."""
        return _METRES.get(self.unit(place) or "m", 1.0)

    def could_name_vehicles(self) -> bool:
        """Whether some column that we do not know could."""
        used = {place for time in self.times for place in time} | {self.date, self.end, *(self.position or ())}
        used |= {place for role in ("x", "y", "lon", "lat") for place in _candidates(self.header, role)}
        used |= {place for role in _OPTIONAL for place in _named(self.header, role)} | {*self.optional.values()}
        used |= {len(self.header) - 1} if self.header[0] and not self.header[-1] else set()  # a separator at the end
        return any(
            place not in used and not (_MEASUREMENTS.search(name) or _CELL.fullmatch(name))
            for place, name in enumerate(map(_squashed, self.header))
        )


def parse_given(text: str | None) -> dict[str, str]:
    """`time=t,id=track,lon=X,lat=Y`, in the order given."""
    given = {}
    for part in text.split(",") if text else ():
        role, _, column = (side.strip() for side in part.partition("="))
        if role.lower() not in _ROLES or not column:
            raise InputError(f"--columns has {part!r}, not ROLE=COLUMN with a role among {', '.join(_ROLES)}")
        given[role.lower()] = column
    if given.keys() & _POSITION not in (set(), {"lon", "lat"}, {"x", "y"}):
        raise InputError("--columns needs both lon and lat, or both x and y, or none of them")
    return given


def find_columns(header: list[str], given: dict[str, str], *, prefer_degrees: bool) -> Columns:
    columns = Columns(header, given=given, start=next(_candidates(header, "start"), None))
    columns.date = next(_candidates(header, "date"), None)
    columns.end = _place(header, given["end"]) if "end" in given else next(_candidates(header, "end"), None)
    if "time" in given:
        whole = _place(header, given["time"])
        parts = [_place(header, part) for part in given["time"].split("+")] if whole is None else [whole]
        columns.times = [] if None in parts else [tuple(place for place in parts if place is not None)]
    else:
        sure = list(_candidates(header, "time"))
        like = (place for place, name in enumerate(header) if _TIME_LIKE.search(name) and len(name.split()) < 4)
        columns.doubtful_times = [
            place for place in dict.fromkeys([columns.start, *like]) if place is not None and place not in sure
        ]
        if columns.start is not None and columns.end is not None:
            if columns.start in columns.doubtful_times:
                columns.doubtful_times.remove(columns.start)
            sure.insert(sum(not _OF_THE_RECORD.search(header[place]) for place in sure), columns.start)
        columns.times = [(place,) for place in (*sure, *columns.doubtful_times) if place != columns.end]
    if "id" in given:
        columns.vehicles = [place for place in [_place(header, given["id"])] if place is not None]
    else:
        names = list(map(_id_name, header))
        columns.vehicles = [place for name in _NAMES["id"].split() for place, one in enumerate(names) if one == name]
    _find_position(columns, prefer_degrees)
    for role in _OPTIONAL:
        found = _place(header, given[role]) if role in given else next(_named(header, role), None)
        if found is not None and given.get(role) != NONE and (role in given or found not in columns.vehicles):
            columns.optional[role] = found
    return columns


def _find_position(columns: Columns, prefer_degrees: bool) -> None:
    header, given = columns.header, columns.given
    pairs = [("lon", "lat"), ("x", "y")][:: 1 if prefer_degrees else -1]
    for roles in [pair for pair in pairs if pair[0] in given] or pairs:
        x, y = (_place(header, given[r]) if r in given else next(_candidates(header, r), None) for r in roles)
        if x is not None and y is not None:
            columns.position, columns.degrees = (x, y), roles[0] == "lon" or columns.unit(x) in _DEGREES
            columns.latitude_first = x == y and list(given).index(roles[1]) < list(given).index(roles[0])
            return
    if not {"lon", "x"} & given.keys() and (point := next(_candidates(header, "point"), None)) is not None:
        columns.position = point, point
        if order := re.search("(lat).*lo?ng?|lo?ng?.*lat", header[point], re.IGNORECASE):
            columns.degrees, columns.latitude_first = True, bool(order[1])


def _candidates(header: list[str], role: str) -> Iterator[int]:
    names, ranked = _NAMES[role].split(), []
    for place, name in enumerate(header):
        if match := _PATTERNS[role].fullmatch(_squashed(name)):
            of_whom = 2 if match[1] else 0 if match[2].startswith("vehicle") else 1
            ranked.append((names.index(match[3]), of_whom, len(match[2]), place))
    return (place for *_, place in sorted(ranked))


def _named(header: list[str], role: str) -> Iterator[int]:
    """The columns with a usual name of an optional role."""
    pattern = f"(person)?{_PREFIX}({'|'.join(_OPTIONAL[role].split())})(m|meters|metres|cm|mm|ft)?"
    return (place for place, name in enumerate(header) if re.fullmatch(pattern, _squashed(name)))


def _place(header: list[str], wanted: str) -> int | None:
    """By name, or by number from 1."""
    if wanted.isdecimal():
        return int(wanted) - 1 if 0 < int(wanted) <= len(header) else None
    if wanted in header:
        return header.index(wanted)
    return next((place for place, name in enumerate(header) if name and _squashed(name) == _squashed(wanted)), None)


def _id_name(name: str) -> str:
    return re.sub("^(entity|properties)", "", _squashed(name))


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=.)[(\[].*|(?<=\w) ?/ ?\w{1,2}$", "", _HEMISPHERES.sub("", name).lower()))
