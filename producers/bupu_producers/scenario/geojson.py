"""Sites in GeoJSON, as rows."""

from collections.abc import Iterator
from typing import Any

from bupu_producers.files.json import json_entries
from bupu_producers.files.table import column_name
from bupu_producers.files.text import TextFile


def is_geojson(file: TextFile) -> bool:
    return next(file.chunks(), "").lstrip().startswith(("{", "["))


def read_sites(file: TextFile) -> Iterator[tuple[dict[str, str], tuple[float, float] | None]]:
    """Each feature's properties, and its longitude and latitude if it is a point."""
    try:
        for feature in json_entries(file):
            properties = {"id": feature.get("id")} | (feature.get("properties") or {})
            names = {column_name(key): str(value) for key, value in properties.items() if value is not None}
            yield names, _point(feature["geometry"] or {}, file)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise file.error(f"this is not GeoJSON with a point for each site: {cause}", 0) from None


def _point(geometry: dict[str, Any], file: TextFile) -> tuple[float, float] | None:
    kind, coordinates = geometry.get("type"), geometry.get("coordinates")
    if kind == "MultiPoint" and coordinates and len(coordinates) == 1:
        kind, coordinates = "Point", coordinates[0]
    if kind != "Point" or not coordinates or None in coordinates[:2]:
        return None
    return file.number(str(coordinates[0]), "lon"), file.number(str(coordinates[1]), "lat")
