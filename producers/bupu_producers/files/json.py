"""JSON and JSON Lines, as flat objects. A parsed value takes far more memory than its text, so texts are measured."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from bupu_producers.files.geometry import check_crs, geojson_as_text
from bupu_producers.files.text import TextFile
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_EMPTY_OBJECTS, MAX_JSON_VALUES, MAX_LINE_LENGTH

VALUE_SIGNS = ",[{"
"""There are about as many of these as values."""
_STRING_OR_NAN = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|NaN')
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


def whole_json(file: TextFile) -> str:
    """For a text that spans lines. Messages then have no line."""
    file.check_size(VALUE_SIGNS, MAX_JSON_VALUES, f"values; {_CURE}")
    file.line = 0
    return file.read()


def json_entries(file: TextFile) -> Iterator[Any]:
    """The file's values, with the entries of an array and the features of a collection one by one."""
    try:
        for value in _json_values(file):
            if isinstance(value, dict) and isinstance(value.get("features"), list):
                check_crs(value, file)
                value = value["features"]
            yield from value if isinstance(value, list) else [value]
    except (msgspec.DecodeError, RecursionError) as error:
        raise not_json(file, error) from None


def not_json(file: TextFile, error: Exception) -> InputError:
    return file.error(f"this {'line ' * bool(file.line)}is not JSON ({error}); is it cut off?")


def json_objects(file: TextFile) -> Iterator[dict[str, str]]:
    """Objects or GeoJSON features. Nested keys are joined by dots."""
    empty = 0
    try:
        for one in json_entries(file):
            if not (isinstance(one, dict) and one) and (empty := empty + 1) > MAX_EMPTY_OBJECTS:
                raise file.error(f"more than {MAX_EMPTY_OBJECTS:,} of its entries are empty, or are no objects")
            yield dict(_flattened(one, ""))
    except RecursionError as error:
        raise not_json(file, error) from None


def _json_values(file: TextFile) -> Iterator[object]:
    """One on each line, also within an array. A file whose first value spans lines is read whole."""
    has_values = False
    for line in json_lines(file):
        if line not in ("[", "]"):
            try:
                value = _decoded(line.removesuffix(","))
            except msgspec.DecodeError:
                if has_values:
                    raise
                yield _decoded(whole_json(file))
                return
            has_values = True
            yield value


def _decoded(text: str) -> object:
    """Python and pandas write NaN for a missing number, which JSON does not have."""
    if "NaN" in text:
        text = _STRING_OR_NAN.sub(lambda found: found[1] or "null", text)
    return msgspec.json.decode(text)


def _flattened(value: object, key: str) -> Iterable[tuple[str, str]]:
    if isinstance(value, dict) and "type" in value and isinstance(value.get("coordinates"), list) and key:
        yield key, geojson_as_text(value)
    elif isinstance(value, dict):
        for name, part in value.items():
            if (key, name, part) != ("", "type", "Feature"):
                yield from _flattened(part, f"{key}.{name}" if key else name)
    elif value is not None:
        yield key, str(value)
