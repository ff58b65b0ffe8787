"""The one reader of users' TOML files: scenarios, agent scripts and mappings.

tomllib has no limits of its own. Its work grows with the square of a dotted key's parts, and a table that has a name
costs it a kilobyte. So the text is measured before it is parsed.
"""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from bupu_producers.files.text import TextFile
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_NESTING

# A scenario that lists 200,000 PoAs, each with a datacenter of its own, is within all of these.
MAX_CHARACTERS = 32_000_000
MAX_LINES = 2_500_000
MAX_ITEMS = 3_500_000
"""Keys, values and comments."""
MAX_ITEM_LENGTH = 100_000
MAX_TABLES = 600_000
"""Arrays count too."""
MAX_NAMED_TABLES = 100_000
"""The rows of a list have no name."""

_WORD = "|".join(
    (
        r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}',
        r"'''(?:[^']++|'(?!''))*+'{0,5}",
        r'"(?:[^"\\\n]++|\\.)*+"?',
        r"'[^'\n]*+'?",
        r"""[^\s"'#.,=\[\]{}]++""",
    )
)
"""A string of one of the four kinds, or a bare word. One that is not closed is left for tomllib to name."""
_WORDS = re.compile(_WORD)
_ITEMS = re.compile(
    rf"""
    (?P<comment> \#.* )
    | (?P<header> ^[ \t]*+ \[\[?+ [ \t]*+ )?
      (?P<words> (?>{_WORD}) (?: [ \t]*+ \. [ \t]*+ (?>{_WORD}) )*+ )
      (?P<assigned> [ \t]*+ = [ \t]*+ (?P<opens> [\[{{] )? )?
    | [\[{{]
    """,
    re.VERBOSE | re.MULTILINE,
)
_Document = TypeVar("_Document")


def read_toml(path: Path) -> str:
    file, lines, length = TextFile(path), [], 0
    for number, line in enumerate(file.lines(), 1):
        if (length := length + len(line)) > MAX_CHARACTERS or number > MAX_LINES:
            raise file.error(f"a TOML file may have {MAX_CHARACTERS:,} characters in {MAX_LINES:,} lines at most", 0)
        lines.append(line)
    return "".join(lines)


def parse_toml(text: str, source: str, kind: type[_Document], what: str) -> tuple[_Document, dict[str, Any]]:
    """As a `kind` of version 1, and as plain tables, which show what was stated. `what` names the kind in messages."""
    try:
        check_size(text)
        tables = tomllib.loads(text)
        if isinstance(version := tables.get("version"), int) and version != 1:
            raise InputError(f"{source}: this release reads {what} version 1, not {version}")
        return msgspec.convert(tables, kind), tables
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source}: {error}{_odd_character(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{source}: its arrays or tables are nested too deeply") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"{source}: {str(error).replace('`$.', '`')}") from None


def _odd_character(text: str, error: str) -> str:
    """Text that was pasted from a page has spaces and quotes that look like TOML's own."""
    if not (place := re.search(r"line (\d+), column (\d+)\)$", error)):
        return ""
    line, column = map(int, place.groups())
    character = text.split("\n", line)[line - 1][column - 1 : column]
    return "" if character.isascii() else f", where there is a {unicodedata.name(character, 'special character')}"


def check_size(text: str) -> None:
    """Raises a ValueError that names the limit."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"a TOML file may have {MAX_CHARACTERS:,} characters at most")
    tables, named, lists = 0, 0, set[str]()
    for number, item in enumerate(_ITEMS.finditer(text), 1):
        comment, header, words, assigned, opens = item.groups()
        if words is None:
            tables += comment is None
        elif len(words) > MAX_ITEM_LENGTH:
            raise _too_much(item, f"{MAX_ITEM_LENGTH:,} characters in a key or a value")
        elif header or opens or "." in words:
            if (parts := len(_WORDS.findall(words))) > MAX_NESTING:
                raise _too_much(item, f"{MAX_NESTING} dotted parts in a key")
            opened = parts if header or opens else parts - 1 if assigned else 0
            tables += opened
            is_row = header is not None and "[[" in header
            if not (is_row and words in lists):
                named += opened
            if is_row:
                lists.add(words)
        if number > MAX_ITEMS:
            raise _too_much(item, f"{MAX_ITEMS:,} keys, values and comments")
        if tables > MAX_TABLES or named > MAX_NAMED_TABLES:
            raise _too_much(item, f"{MAX_TABLES:,} tables and arrays, {MAX_NAMED_TABLES:,} of them with a name,")


def _too_much(item: re.Match[str], limit: str) -> ValueError:
    line = item.string.count("\n", 0, item.start()) + 1
    return ValueError(f"a TOML file may have {limit} at most (at line {line})")
