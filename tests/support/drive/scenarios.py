"""The grid city with services that have a revision."""

SHARED = 'name = "map"\ntarget_delay_ms = 10\nvcpus = 4\ncompute_ms = 2\nseats = 25\nrevision = "1"'
OWN = 'name = "teleop"\ntarget_delay_ms = 10\nrevision = "1"'


def scenario_file(folder, *services):
    tables = "".join(f"\n[[services]]\n{service}\n" for service in services)
    (path := folder / "drive.toml").write_text(f'version = 1\nname = "drive"\ntopology = {{kind = "grid"}}\n{tables}')
    return path
