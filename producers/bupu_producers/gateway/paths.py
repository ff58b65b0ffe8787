"""Find values in a message by a mapping's paths.

`a.b.0` leads through objects and lists from a vehicle's entry, and a key with a dot stands in double quotes.
`$message.a` begins at the whole message. `$topic` is the MQTT topic, and `$topic.2` its third level. `$header.Name` is
a POST's header. `a + b` joins two values with a slash, and there `'a'` is that text itself.
"""

import re
from collections.abc import Callable
from typing import Any

from bupu_producers.gateway.decoding import Message
from bupu_schemas.errors import InputError
from bupu_schemas.mapping import Conditions, Paths

Getter = Callable[[Any, Any, Message], Any]
"""From an entry, all that was decoded with it, and the message as it came, to a value. None if there is none."""
_KEY = re.compile(r'"([^"]*)"|([^."]+)')
_PATH = re.compile(rf"(?:{_KEY.pattern})(?:\.(?:{_KEY.pattern}))*")


def listed(paths: Paths) -> tuple[str, ...]:
    return (paths,) if isinstance(paths, str) else paths


def getter(paths: Paths) -> Getter:
    """Of the first path that has a value."""
    getters = [_joined(path) if " + " in path else _plain(path) for path in listed(paths)]

    def first(entry: Any, whole: Any, message: Message) -> Any:
        for get in getters:
            if (value := get(entry, whole, message)) is not None:
                return value
        return None

    return getters[0] if len(getters) == 1 else first


def keys_in(paths: Paths) -> list[str]:
    return [quoted or bare.strip() for path in listed(paths) for quoted, bare in _KEY.findall(path.replace(" + ", "."))]


def is_null(paths: Paths, whole: Any) -> bool:
    """Whether one of them leads to a null, and not just to nothing."""
    for path in listed(paths):
        value = whole
        for key in keys_in(path.removeprefix("$message.")):
            value = value.get(key, ...) if type(value) is dict else ...
        if value is None:
            return True
    return False


def tests_of(conditions: Conditions) -> list[Getter]:
    """Each gives whether its condition is met, or None if its path has no value."""

    def test(get: Getter, wanted: tuple[object, ...] | str) -> Getter:
        def meets(entry: Any, whole: Any, message: Message) -> bool | None:
            if (value := get(entry, whole, message)) is None:
                return None
            return value is not False if isinstance(wanted, str) else value in wanted

        return meets

    return [test(getter(path), wanted) for path, wanted in conditions.items()]


def as_text(value: object) -> str | None:
    """A text, or a whole number's digits."""
    if type(value) is str:
        return value.strip() or None
    if type(value) is int or (type(value) is float and value.is_integer()):
        return str(int(value))
    return None


def _joined(path: str) -> Getter:
    parts = [_part(part.strip()) for part in path.split(" + ")]

    def get(entry: Any, whole: Any, message: Message) -> str | None:
        texts = [as_text(part(entry, whole, message)) or "" for part in parts]
        return "/".join(texts) if all(texts) else None

    return get


def _part(path: str) -> Getter:
    return (lambda *_: path[1:-1]) if re.fullmatch("'[^']+'", path) else _plain(path)


def _plain(path: str) -> Getter:
    if not _PATH.fullmatch(path) or re.search(r"\[\d*\]", path):
        raise InputError(f"the mapping's path {path!r} is not keys with dots between them, such as cars.0.id")
    keys = [quoted or bare for quoted, bare in _KEY.findall(path)]
    start = keys.pop(0) if path.startswith("$") else None
    if start == "$header" and len(keys) == 1:
        return lambda entry, whole, message: message.headers.get(keys[0]) or None
    if start not in (None, "$message", "$topic"):
        raise InputError(f"the mapping's path {path!r} begins with none of $message, $topic and $header.NAME")
    steps = [(key, int(key) if re.fullmatch(r"-?[0-9]{1,9}", key) else None) for key in keys]

    def get(value: Any, whole: Any, message: Message) -> Any:
        if start:
            value = whole if start == "$message" else message.topic.split("/") if steps else message.topic
        for key, index in steps:
            if type(value) is dict:
                value = value.get(key)
            elif type(value) is list and index is not None and -len(value) <= index < len(value):
                value = value[index]
            else:
                return None
        return None if value == "" else value

    def by_keys(value: Any, whole: Any, message: Message) -> Any:
        """The usual path, in half the time."""
        try:
            for key in keys:
                value = value[key]
        except (KeyError, TypeError):
            return None
        return None if value == "" else value

    return get if start or any(index is not None for _, index in steps) else by_keys
