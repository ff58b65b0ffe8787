"""Refuse a command line on which an output is also an input, or another output."""

import glob
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bupu_producers.files.identity import identity
from bupu_schemas.errors import InputError

_OUTPUTS = "commands", "windows", "intervals", "plot", "out", "state", "data_dir"
"""The arguments that name what is written. Every other path is read."""
_FILES_OR_WORDS = {"format": "--format", "file": "the command"}
_PROGRAMS = {"program": "--exec", "list": "--list"}
_PICTURES = {"scenario_check": ("tree", "cells"), "trace_info": ("cells", "density", "departures")}
_Named = Iterator[tuple[Path, str]]
"""Files, each with what names it."""


def refuse_overwriting(args: Namespace) -> None:
    """A command that chooses an output's name itself puts it into `args`, and calls this again."""
    written: dict[object, str] = {}
    for path, flag in _outputs(args):
        if (file := identity(path)) in written:
            raise InputError(f"{written[file]} and {flag} would both write {path}: give each a name of its own")
        if file is not None:
            written[file] = flag
    if not any(path.exists() for path, _ in _outputs(args)):  # then the scenario need not be read twice
        return
    for name, whose in _inputs(args):
        for path in _files_of(name):
            if overwriter := written.get(identity(path)):
                raise InputError(f"{overwriter} would overwrite {path}, an input that {whose} names: write elsewhere")


def _outputs(args: Namespace) -> _Named:
    for name in _OUTPUTS:
        if not isinstance(path := getattr(args, name, None), Path):
            continue
        if name == "out" and (files := _written_into_folder(args)):
            yield from ((path / file, "--out") for file in files)
        else:
            yield path, _flag(name)


def _written_into_folder(args: Namespace) -> list[str]:
    if args.module == "study":
        return ["runs.jsonl", *(f"{args.command}.{suffix}" for suffix in ("csv", "settings.json", "png", "svg"))]
    return [f"{picture}.{suffix}" for picture in _PICTURES.get(args.module, ()) for suffix in ("png", "svg")]


def _inputs(args: Namespace) -> _Named:
    for name, value in vars(args).items():
        if isinstance(value, Path) and name not in _OUTPUTS:
            yield value, "the command" if name.endswith("antennas") else _flag(name)
        elif isinstance(value, str) and name in _FILES_OR_WORDS:
            yield Path(value), _FILES_OR_WORDS[name]
        elif isinstance(value, str) and name in _PROGRAMS:
            words = map(Path, value.split()[:2])  # as in `sh start.sh`
            yield from ((word, _PROGRAMS[name]) for word in words if word.is_file())
    for variable, value in os.environ.items():
        if variable.startswith("BUPU_") and variable.endswith("FILE") and value:
            yield Path(value), variable
    for name in ("scenario_argument", "scenario", "file"):
        if isinstance(source := getattr(args, name, None), str):
            yield from _of_scenario(source)


def _of_scenario(source: str) -> _Named:
    """Its own trace counts even where `--trace` takes its place."""
    from bupu_producers.scenario.load import PRESETS, load_scenario

    if source not in PRESETS:
        yield Path(source), "the command"
    try:
        setup = load_scenario(source)
    except InputError:  # it is a trace, or the command will say what is wrong with it
        return
    for name in setup.file_names():
        with suppress(InputError):  # a preset's file that has not been fetched
            yield setup.path(name), "the scenario"


def _files_of(name: Path) -> list[Path]:
    """A name may stand for a folder's files, or be a pattern."""
    if name.is_dir():
        return list(name.rglob("*"))
    return [name] if name.exists() else list(map(Path, glob.glob(str(name), recursive=True)))  # noqa: PTH207


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
