"""JSON and JSON Lines, as flat objects. A parsed value takes far more memory than its text, so texts are measured."""

from collections.abc import Iterable, Iterator

import msgspec

from bupu_producers.files.geometry import check_crs, geojson_as_text
from bupu_producers.files.text import TextFile
from bupu_schemas.limits import MAX_EMPTY_OBJECTS, MAX_JSON_VALUES, MAX_LINE_LENGTH

VALUE_SIGNS = ",[{"
"""There are about as many of these as values."""
_CURE = "write one object on each line, as `ogr2ogr -f GeoJSONSeq` does"


def json_lines(file: TextFile) -> Iterator[str]:
    """Stripped, without a title, comments and blank lines."""
    begun = False
    for line in map(str.strip, file.lines(MAX_LINE_LENGTH)):
        begun = begun or line.startswith(("{", "["))
        if begun and line and not line.startswith(("#", "//")):
            if len(line) > MAX_JSON_VALUES and sum(map(line.count, VALUE_SIGNS)) > MAX_JSON_VALUES:
                raise file.error(f"the line has more than {MAX_JSON_VALUES:,} values; {_CURE}")
            yield line


def json_objects(file: TextFile) -> Iterator[dict[str, str]]:
    """Objects or GeoJSON features. Nested keys are joined by dots."""
    empty = 0
    try:
        for value in _json_values(file):
            if isinstance(value, dict) and isinstance(value.get("features"), list):
                check_crs(value, file)
                value = value["features"]
            for one in value if isinstance(value, list) else [value]:
                if not (isinstance(one, dict) and one) and (empty := empty + 1) > MAX_EMPTY_OBJECTS:
                    raise file.error(f"more than {MAX_EMPTY_OBJECTS:,} of its entries are empty, or are no objects")
                yield dict(_flattened(one, ""))
    except (msgspec.DecodeError, RecursionError) as error:
        raise file.error(f"this {'line ' * bool(file.line)}is not JSON ({error}); is it cut off?") from None


def _json_values(file: TextFile) -> Iterator[object]:
    """One on each line, also within an array. A file whose first value spans lines is read whole."""
    has_values = False
    for line in json_lines(file):
        if line not in ("[", "]"):
            try:
                value = msgspec.json.decode(line.removesuffix(","))
            except msgspec.DecodeError:
                if has_values:
                    raise
                file.check_size(VALUE_SIGNS, MAX_JSON_VALUES, f"values; {_CURE}")
                text, file.line = file.read(), 0
                yield msgspec.json.decode(text)
                return
            has_values = True
            yield value


def _flattened(value: object, key: str) -> Iterable[tuple[str, str]]:
    if isinstance(value, dict) and "type" in value and isinstance(value.get("coordinates"), list) and key:
        yield key, geojson_as_text(value)
    elif isinstance(value, dict):
        for name, part in value.items():
            if (key, name, part) != ("", "type", "Feature"):
                yield from _flattened(part, f"{key}.{name}" if key else name)
    elif value is not None:
        yield key, str(value)
