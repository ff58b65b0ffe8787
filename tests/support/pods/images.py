"""The images for the nodes, as archives in a folder. No registry is asked.

`quick` makes images that hold almost nothing, and has this machine's Python and this checkout mounted into them.
`build` runs the Dockerfiles.
"""

import hashlib
import io
import json
import platform
import subprocess
import sys
import tarfile
from pathlib import Path

import yaml
from numba.core.caching import UserProvidedCacheLocator

from tests.support.installed import installed
from tests.support.kubernetes import MANIFESTS
from tests.support.pods.isolation import run_isolated
from tests.support.processes import ROOT, program

EXAMPLE = ROOT / "examples/serving"
_PACKAGES = [str(path.parent) for path in ROOT.glob("*/bupu_*")]


def _image_of(manifest):
    *_, last = (one for one in yaml.safe_load_all(manifest.read_text()) if one["kind"] == "Deployment")
    return last["spec"]["template"]["spec"]["containers"][0]["image"]


FULL, AGENT = (_image_of(MANIFESTS / name) for name in ("controller.yaml", "agent.yaml"))
COUNTERS = "bupu-counter:1", "bupu-counter:2"


def quick(folder):
    """The image gets a copy of this checkout's compiled kernels, since Numba reads only a cache that it can write."""
    _begin(folder, sorted({"/usr", sys.base_prefix, sys.prefix, *_PACKAGES, str(EXAMPLE)}))
    system = {path.name: path.readlink() for path in Path("/").iterdir() if path.is_symlink()}
    caches = {
        f"kernels/{UserProvidedCacheLocator.get_suitable_cache_subpath(cache)}": cache
        for cache in (ROOT / "controller").rglob("__pycache__")
    }
    settings = [f"PATH={sys.prefix}/bin:/usr/bin", f"PYTHONPATH={':'.join(_PACKAGES)}", "NUMBA_CACHE_DIR=/kernels"]
    bupu = {"Entrypoint": [sys.executable, "-m", "bupu_cli"], "Env": settings}
    _write(folder / "full.tar", [FULL], bupu, caches, system)
    _write(folder / "agent.tar", [AGENT], bupu, {}, system)
    _write(folder / "counter.tar", COUNTERS, {"Entrypoint": [sys.executable, f"{EXAMPLE}/counter.py"]}, {}, system)


def build(folder):
    """With buildah. Debian's own Python stands in for the base image, and pip finds its wheels in a folder."""
    _begin(folder, [])
    needs = b"".join((ROOT / name).read_bytes() for name in ("constraints.txt", "pyproject.toml"))
    base = installed(f"base-image-{hashlib.sha256(needs).hexdigest()[:8]}", _install_base)
    name = next(line.split()[1] for line in (ROOT / "Dockerfile").read_text().splitlines() if line.startswith("FROM"))
    program("buildah")
    script = Path(__file__).with_name("build.sh")
    run_isolated(folder, "bash", script, folder, base, name, FULL, AGENT, *COUNTERS, seconds=3600)


def _install_base(folder):
    folder.mkdir()
    packages = "--variant=minbase", "--include=python3-pip,python-is-python3,passwd"
    settings = r"[global]\nno-index = true\nfind-links = /wheels\nbreak-system-packages = true\n"
    hook = f'--customize-hook=printf "{settings}" >"$1/etc/pip.conf"'
    subprocess.run([program("mmdebstrap"), "--quiet", *packages, hook, "bookworm", folder / "root.tar"], check=True)
    wheels = "wheel", "--quiet", "--wheel-dir", folder / "wheels", "--constraint", ROOT / "constraints.txt"
    subprocess.run([sys.executable, "-m", "pip", *wheels, f"{ROOT}[kubernetes]", "hatchling"], check=True)
    next((folder / "wheels").glob("bupu-*")).unlink()


def _begin(folder, mounted):
    folder.mkdir(parents=True)
    mounts = [{"source": path, "destination": path, "type": "bind", "options": ["rbind", "ro"]} for path in mounted]
    (folder / "mounts.json").write_text(json.dumps(mounts))
    pause = {"Entrypoint": ["/busybox", "sleep", "inf"]}
    _write(folder / "pause.tar", ["pause:test"], pause, {"busybox": program("busybox")}, {})


def _write(path, tags, config, contents, links):
    """An image of one layer, as `docker save` writes it."""

    def as_the_users(entry):
        entry.uid = 10001
        return None if entry.name.endswith((".pyc", ".tmp")) or ".tmp." in entry.name else entry

    with tarfile.open(fileobj=(layer := io.BytesIO()), mode="w") as files:
        for name, source in contents.items():
            files.add(source, name, filter=as_the_users)
        for name, target in links.items():
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, str(target)
            files.addfile(link)
    layers = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer.getvalue()).hexdigest()}"]}
    machine = {"os": "linux", "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]}
    parts = {
        "layer.tar": layer.getvalue(),
        "config.json": json.dumps(machine | {"config": config, "rootfs": layers}).encode(),
        "manifest.json": json.dumps([{"Config": "config.json", "RepoTags": tags, "Layers": ["layer.tar"]}]).encode(),
    }
    with tarfile.open(path, "w") as archive:
        for name, content in parts.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
