"""The paper's data files. Their repository states no licence, so they are downloaded and never shipped."""

import os
from pathlib import Path

import platformdirs

from bupu_schemas.errors import InputError

SOURCE = "https://raw.githubusercontent.com/ofanan/SFC_migration/502089fd7d7973b5be72d720d45a30e78ee8d41f"
FILES = {
    "Lux_0820_0830_1secs_post.poa": (
        "res/poa_files",
        "5545f46a9df402ca17d0b7c6df077eee31a438c767b128f76991795707972547",
    ),
    "Monaco_0820_0830_1secs_Telecom.poa": (
        "res/poa_files",
        "d14d331c7b5fd4beef86a5a216074372cf2ad3372886781af73633e93a74a8db",
    ),
    "Lux.post.antloc_256cells.poa2cell": (
        "res/poa2cell_files",
        "d33d6a9733c61d3707810d981b8c09727d984b977492961da35606c6af05d326",
    ),
    "Monaco.Telecom.antloc_192cells.poa2cell": (
        "res/poa2cell_files",
        "cbc649707b6443042e9403e6f2629b068b8ec34e8021b19df0dc79b050774b60",
    ),
    "Lux.post.antloc": ("res/antennas_locs", "37383ae4a5382cb844252dd57a0761ddf206e5e3f41232c55f2c264b8357b85e"),
    "Monaco.Telecom.antloc": ("res/antennas_locs", "a6f9c54f461040fcc77d6edb993181b973cd90995631b0f1b7b3db6c06528fd3"),
    "Monaco.txt": ("res/antennas_locs", "7164134c288d765be73116a7018388fb037d6215267c2b212e5a6de4d91c985b"),
}
"""Name: its folder at the source, and its SHA-256."""


def data_folder() -> Path:
    return Path(os.environ.get("BUPU_DATA") or platformdirs.user_cache_path("bupu") / "data").expanduser()


def locate(name: str, beside: Path | None) -> Path:
    """A file that a scenario names: beside the scenario file, or else in the data folder."""
    if beside is not None and ((beside / name).exists() or name not in FILES):
        return beside / name
    path = data_folder() / name
    if not path.exists():
        raise InputError(f"{path} is missing: run `bupu data fetch`, or set BUPU_DATA to a folder that holds it")
    return path


def fetch(source: str = SOURCE) -> list[Path]:
    """Download what is missing or damaged. A file gets its name only once its hash is right."""
    import pooch

    folder = data_folder()
    pooch.get_logger().setLevel("WARNING")
    for name, (remote_folder, sha256) in FILES.items():
        url = f"{source.rstrip('/')}/{remote_folder}/{name}"
        try:
            pooch.retrieve(url, f"sha256:{sha256}", name, folder, downloader=pooch.HTTPDownloader(timeout=30))
        except OSError as error:
            cause = error.strerror if error.filename else type(error).__name__
            raise InputError(f"cannot fetch {url} ({cause}): put that file into {folder} yourself") from None
        except ValueError:
            raise InputError(f"{url} does not have the expected SHA-256, and was not kept") from None
    return [folder / name for name in FILES]
