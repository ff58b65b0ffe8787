"""The code that a run used. A researcher edits it between two runs, and must not be shown the old results."""

import hashlib
import sys
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

OWN_PACKAGES = "bupu_schemas", "bupu_controller", "bupu_producers", "bupu_lab"


def entry_point_of(policy: str) -> str | None:
    """None for a built-in policy."""
    return next(
        (entry.value for entry in entry_points(group="bupu.policies", name=policy)), policy if ":" in policy else None
    )


def loaded_packages() -> set[str]:
    """Beside Python's own. After a run they include all that its policy has imported, however late."""
    specs = (getattr(module, "__spec__", None) for module in list(sys.modules.values()))
    return {spec.name.partition(".")[0] for spec in specs if spec and spec.has_location} - sys.stdlib_module_names


def stamp_of(package: str) -> str | None:
    """It changes when any file of the package does, its data too. None if the package is not to be found."""
    if (spec := find_spec(package)) is None:
        return None
    files = [file for folder in spec.submodule_search_locations or () for file in Path(folder).rglob("*")]
    stamp = hashlib.sha256()
    for file in sorted(files) or [Path(spec.origin or "")]:
        if "__pycache__" not in file.parts and file.is_file():
            status = file.stat()
            stamp.update(repr((str(file), status.st_size, status.st_mtime_ns)).encode())
    return stamp.hexdigest()[:16]
