"""Load a preset or a user's mapping file."""

from importlib.resources import files
from pathlib import Path

from bupu_producers.files.toml import parse_toml, read_toml
from bupu_schemas.errors import InputError
from bupu_schemas.mapping import Mapping

_FOLDER = files("bupu_producers.gateway") / "presets"
PRESETS = tuple(sorted(file.name.removesuffix(".toml") for file in _FOLDER.iterdir()))


def load_mapping(source: str) -> Mapping:
    if source in PRESETS:
        text = (_FOLDER / f"{source}.toml").read_text("utf-8")
    elif Path(source).exists():
        text = read_toml(Path(source))
    else:
        raise InputError(f"--format {source!r} is neither a file nor one of {', '.join(PRESETS)}")
    return parse_toml(text, source, Mapping, "mapping")[0]
