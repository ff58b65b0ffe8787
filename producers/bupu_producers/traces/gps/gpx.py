"""The tracks of a GPX file, as rows. Waypoints and routes are plans, not fixes."""

from collections.abc import Iterator

from bupu_producers.files.records import Batch, Records
from bupu_producers.files.text import TextFile
from bupu_producers.files.xml import TEXT, read_tags


class GpxRecords(Records):
    """A track's id is its name, or else its number. A `service` may be among its extensions, or a point's."""

    def __init__(self, file: TextFile) -> None:
        super().__init__(file)
        self.header = ["time", "id", "lon", "lat", "service", "valid"]

    def batches(self) -> Iterator[Batch]:
        return Batch.all_of(self._points())

    def _points(self) -> Iterator[tuple[list[str], int]]:
        path: list[str] = []
        tracks, name, service, point = 0, "", "", [""] * len(self.header)
        for tag, attributes, line in read_tags(self.file, with_text=True):
            if attributes is None:
                if path.pop() == "trkpt":
                    yield point, line
            elif tag == TEXT and path[-2:] == ["trk", "name"]:
                name += attributes["text"]
            elif tag == TEXT and path[-2:] == ["trkpt", "time"]:
                point[0] += attributes["text"]
            elif tag == TEXT and path[-2:] == ["trkpt", "fix"]:
                point[5] += attributes["text"]
            elif tag == TEXT and path[-3:] == ["trk", "extensions", "service"]:
                service += attributes["text"]
            elif tag == TEXT and path[-3:] == ["trkpt", "extensions", "service"]:
                point[4] = point[4].removeprefix(service) + attributes["text"]
            elif not tag.startswith("#"):
                path.append(tag.rpartition(":")[2])
                if path[-1] == "trk":
                    tracks, name, service = tracks + 1, "", ""
                elif path[-1] == "trkpt":
                    place = {key.lower(): value for key, value in attributes.items()}
                    vehicle = name.strip() or f"track-{tracks}"
                    point = ["", vehicle, place.get("lon", ""), place.get("lat", ""), service, ""]
