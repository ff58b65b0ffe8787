"""The tags of an XML file, as a stream."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from bupu_producers.files.text import TextFile
from bupu_schemas.limits import MAX_NESTING, MAX_ROW_LENGTH


class Tag(NamedTuple):
    name: str
    """In lower case."""
    attributes: dict[str, str] | None
    """None for an end tag."""
    line: int


COMMENT, TEXT = "#comment", "#text"
"""The names under which a comment and a piece of text come, with their `text` as an attribute."""


def read_tags(file: TextFile, *, with_text: bool = False) -> Iterator[Tag]:
    """`file.line` follows the tags. Entity declarations are refused, since they can make a small file expand hugely."""
    parser, tags, depth, blank_lines, stretch = expat.ParserCreate(), list[Tag](), 0, None, 0

    def line() -> int:
        return parser.CurrentLineNumber + (blank_lines or 0)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_NESTING:
            raise file.error(f"elements nest deeper than {MAX_NESTING}", line())
        tags.append(Tag(name.lower(), attributes, line()))

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        tags.append(Tag(name.lower(), None, line()))

    def entity(*_: object) -> NoReturn:
        raise file.error("XML entity declarations are not accepted", line())

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    parser.CommentHandler = lambda text: tags.append(Tag(COMMENT, {"text": text}, line()))
    if with_text:
        parser.CharacterDataHandler = lambda text: tags.append(Tag(TEXT, {"text": text}, line()))
    try:
        for chunk in file.chunks():
            if blank_lines is None:
                text = chunk.lstrip()
                blank_lines, chunk = chunk[: len(chunk) - len(text)].count("\n"), text
            parser.Parse(chunk)
            stretch = 0 if any(tag.name not in (COMMENT, TEXT) for tag in tags) else stretch + len(chunk)
            if stretch > MAX_ROW_LENGTH:
                raise file.error(f"over {MAX_ROW_LENGTH:,} characters pass without a tag", line())
            for tag in tags:
                file.line = tag.line
                yield tag
            tags.clear()
    except expat.ExpatError as error:
        raise file.error(f"this is not well-formed XML: {expat.ErrorString(error.code)}", line()) from None
    try:
        parser.Parse("", True)
    except expat.ExpatError:
        raise file.error("the file is cut off before its elements are closed", line()) from None
    yield from tags
