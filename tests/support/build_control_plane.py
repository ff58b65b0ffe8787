"""Build etcd, the API server and the scheduler as one program. It needs Go, and no Python package."""

import fcntl
import hashlib
import os
import subprocess
from pathlib import Path

_SOURCE = Path(__file__).parents[1] / "kubernetes/control-plane"
_VERSION = "-X k8s.io/component-base/version.gitVersion=v1.37.2"


def built():
    """The program, from the user's cache folder."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_SOURCE.iterdir()))).hexdigest()[:12]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bupu-tests")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"control-plane-{digest}"
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            build = ["go", "build", "-gcflags=all=-dwarf=false", f"-ldflags=-s -w {_VERSION}", "-o", f"{path}.partial"]
            settings = {"CGO_ENABLED": "0", "GOGC": "300"}  # the compiler then collects its garbage less often
            subprocess.run([*build, "."], cwd=_SOURCE, env=os.environ | settings, check=True)
            path.with_suffix(".partial").rename(path)
    return path


if __name__ == "__main__":
    built()
