"""Secrets, from the environment or from files."""

import os
from pathlib import Path

from bupu_schemas.errors import InputError


def secret(variable: str) -> str | None:
    """The variable's value, or else the contents of the file that `<variable>_FILE` names."""
    if value := os.environ.get(variable):
        return value
    if not (path := os.environ.get(f"{variable}_FILE")):
        return None
    try:
        return Path(path).read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise InputError(f"{variable}_FILE: cannot read {path}: {cause}") from None
