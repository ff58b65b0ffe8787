import json
from types import SimpleNamespace

import pytest
from multidict import CIMultiDict

from bupu_cli.live_source import LiveSource
from bupu_cli.parser import parse
from bupu_producers.gateway import clock, intake
from bupu_producers.gateway.decoding import Message, UnusableError
from bupu_producers.scenario.antennas import Filters, read_antennas
from bupu_producers.scenario.build import as_toml, build_tree
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import Forecast
from bupu_schemas.scenario import Scenario
from tests.gateway.samples import NOW

ANTENNAS = "id,lon,lat\nwest,6.10,49.60\neast,6.12,49.60\nnorth,6.11,49.62\n40961,6.14,49.62\n"
"""The border between west and east is at longitude 6.11."""


def built(folder, name, antennas):
    (folder / f"{name}.csv").write_text(antennas)
    tree, area = build_tree(read_antennas(folder / f"{name}.csv", Filters()), None, None, 3, print)
    (folder / f"{name}.toml").write_text(as_toml(Scenario(version=1, name=name, topology=tree, area=area)))
    return folder / f"{name}.toml"


@pytest.fixture(scope="session")
def city(tmp_path_factory):
    return built(tmp_path_factory.mktemp("city"), "city", ANTENNAS)


@pytest.fixture(scope="session")
def suburb(tmp_path_factory):
    """East of the city. Their areas overlap, and both have a PoA `north`."""
    return built(tmp_path_factory.mktemp("suburb"), "suburb", "id,lon,lat\nmill,6.15,49.60\nnorth,6.19,49.62\n")


@pytest.fixture
def machine(monkeypatch):
    """The gateway's two clocks. `step` is how far its wall clock is wrong."""
    time = SimpleNamespace(passed=0, step=0, monotonic=lambda: time.passed, time=lambda: NOW + time.passed + time.step)
    for module in (clock, intake):
        monkeypatch.setattr(module, "time", time)
    return time


@pytest.fixture
def gateway(city, machine):
    """Makes gateways that take messages and give their events in short, with no I/O."""

    class Gateway:
        def __init__(self, form, *flags, scenarios=(city,), plain=True):
            is_polled = form in ("open5gs", "gtfs-realtime", "mec013")
            way = ["--poll", "http://127.0.0.1:1/"] if is_polled else ["--listen", "127.0.0.1:0"]
            way = [] if {"--poll", "--listen", "--mqtt"} & {*flags} else way
            args = parse(["gateway", "--format", str(form), *way, *["--plain-ids"] * plain, *map(str, flags)])
            self.intake = LiveSource(args, *map(load_scenario, scenarios)).intake

        def send(self, body, topic="", *, retained=False, after=1, **headers):
            machine.passed += after
            headers = CIMultiDict({name.replace("_", "-"): value for name, value in headers.items()})
            (self.result,) = self.intake.take_messages([Message(encoded(body), topic, retained, headers)])
            return self.events()

        def poll(self, body, *, after=1):
            machine.passed += after
            try:
                self.intake.take_poll(self.intake.read_page(encoded(body)))
            except UnusableError as error:
                self.intake.fail(error.outcome, str(error))
            return self.events()

        def events(self):
            changes = self.intake.presence.changes
            taken = [(f"{region}: " * (len(changes) > 1), one) for region, some in changes.items() for one in some]
            for some in changes.values():
                some.clear()
            self.forecasts = [event for _, event in taken if isinstance(event, Forecast)]
            self.last = [event for _, event in taken if not isinstance(event, Forecast)]
            return [
                f"{where}{event.__struct_config__.tag} {event.vehicle} {getattr(event, 'poa', '')}".strip()
                for where, event in taken
                if not isinstance(event, Forecast)
            ]

        def is_alive(self):
            return self.intake.liveness.is_alive(machine.passed)

        def counted(self):
            counts = self.intake.counts
            return {name: n for name, n in (counts.messages + counts.reports).items() if name != "ok"}

    return Gateway


def encoded(body):
    return body if isinstance(body, bytes) else json.dumps(body).encode()
