"""Tell files apart by what they are and not by their names, so that a link or another spelling hides nothing."""

import os
from pathlib import Path


def identity(path: Path) -> object:
    """None for a device or a pipe, such as /dev/null, which any number may write."""
    if not path.exists():
        return os.path.realpath(path)
    status = path.stat()
    return (status.st_dev, status.st_ino) if path.is_file() else None
