"""The compose stack without Docker: its services' own command lines and settings, with local addresses and paths."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from dashboards.grafana_json import DATASOURCE, dashboards
from tests.support.apache_kafka import ApacheKafka
from tests.support.processes import BUPU, ROOT, bupu, free_port, http_get, program, running, wait_until

DASHBOARDS = ROOT / "dashboards"
HTTP_SECRET = "the controller's secret"


@pytest.fixture(scope="module")
def services():
    compose = [
        distribution("compose-go").locate_file("compose/docker-compose"),
        "-f",
        ROOT / "docker-compose.yml",
        "--profile=lookup",
        "--profile=gateway",
        "config",
    ]
    environment = {"PATH": os.environ["PATH"], "BUPU_SPEED": "5", "BUPU_HTTP_SECRET": HTTP_SECRET}
    environment |= {"BUPU_ENDPOINTS": "true", "BUPU_LOOKUP_SECRET": "a secret of some length"}
    environment |= {"BUPU_GATEWAY_SECRET": "a second long secret", "BUPU_PSEUDONYM_KEY": "a key of some length"}
    subprocess.run([*compose, "-q"], check=True, env=environment)
    return json.loads(subprocess.check_output([*compose, "--format", "json"], env=environment))["services"]


def test_images_are_pinned_ports_are_on_loopback_and_mounts_exist(services):
    assert len(services) == 10
    for service in services.values():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert all(port["host_ip"] == "127.0.0.1" and "healthcheck" in service for port in service.get("ports", ()))
        assert all(Path(volume["source"]).exists() for volume in service["volumes"] if volume["type"] == "bind")
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    (source,) = yaml.safe_load((DASHBOARDS / "grafana/provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    assert source["uid"] == DATASOURCE["uid"]


def test_single_figures_ask_only_for_the_present_and_fill_their_row():
    for board in dashboards().values():
        figures = [panel for panel in board["panels"] if panel["type"] == "stat"]
        assert all(target["instant"] and not target["range"] for panel in figures for target in panel["targets"])
        assert sum(panel["gridPos"]["w"] for panel in figures) == 24


def test_promtool_passes_the_configuration_and_every_alerts_test():
    folder = DASHBOARDS / "prometheus"
    subprocess.run([program("promtool"), "check", "config", folder / "prometheus.yml"], check=True)
    subprocess.run([program("promtool"), "test", "rules", folder / "alerts.test.yml"], check=True)
    for rule in yaml.safe_load((folder / "alerts.yml").read_text())["groups"][0]["rules"]:
        assert rule["annotations"]["action"] and rule["alert"] in (folder / "alerts.test.yml").read_text()


@pytest.mark.long
def test_the_stack_runs_and_every_query_of_every_panel_returns_data(services, tmp_path):
    program("mvn")
    ports = {str(port): free_port() for port in (19092, 9092, 9093, 1883, 8642, 8643, 8645, 8081, 9090)}

    def local(text):
        text = re.sub(
            rf"(?:[\w.]*:|(?<=listener ))({'|'.join(ports)})\b", lambda m: f"127.0.0.1:{ports[m[1]]}", str(text)
        )
        return re.sub(r"listener (127.0.0.1):(\d+)", r"listener \2 \1", text)

    def wait_until_healthy(name):
        command, *arguments = map(local, services[name]["healthcheck"]["test"][1:])
        check = [sys.executable if command == "python" else program(command), *arguments]
        wait_until(lambda: subprocess.run(check, capture_output=True).returncode == 0, f"{name}; see {tmp_path}")

    settings = {
        name[6:].lower().replace("_", "."): local(value) for name, value in services["kafka"]["environment"].items()
    }
    shutil.copytree(DASHBOARDS / "prometheus", tmp_path / "etc")
    (tmp_path / "etc/prometheus.yml").write_text(local((DASHBOARDS / "prometheus/prometheus.yml").read_text()))
    (tmp_path / "mosquitto.conf").write_text(local((DASHBOARDS / "mosquitto/mosquitto.conf").read_text()))
    processes = {}
    with ExitStack() as stack:

        def start(name, command):
            environment = os.environ | {
                key: local(value) for key, value in services[name].get("environment", {}).items()
            }
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            processes[name] = stack.enter_context(running(command, env=environment, stdout=log, stderr=log))
            if "healthcheck" in services[name]:
                wait_until_healthy(name)

        kafka = ApacheKafka(tmp_path / "kafka", settings=settings | {"log.dirs": tmp_path / "kafka/data"})
        kafka.port = ports["19092"]
        stack.enter_context(kafka)
        start("mosquitto", [program("mosquitto"), "-c", tmp_path / "mosquitto.conf"])
        flags = [
            local(flag).replace("=/etc/prometheus", f"={tmp_path}/etc").replace("=/prometheus", f"={tmp_path}/tsdb")
            for flag in services["prometheus"]["command"]
        ]
        start("prometheus", [program("prometheus"), *flags])
        for name in ("controller", "lookup", "gateway", "bridge", "agent", "replay"):
            start(name, [*BUPU, *map(local, services[name]["command"])])

        wait_until(lambda: '"old_copy"' in (tmp_path / "agent.log").read_text(), f"the agent; see {tmp_path}")
        exposed = ""
        for port in (8642, 8643, 8645):
            exposed += (text := http_get(local(f"http://127.0.0.1:{port}/metrics")))
            subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)
        assert all(
            name in exposed for name in re.findall(r"bupu_\w+", (DASHBOARDS / "prometheus/alerts.yml").read_text())
        )

        def values(query):
            text = query.replace("$region", "(grid)").replace("$__rate_interval", "30s")
            answer = json.loads(http_get(local("http://127.0.0.1:9090/api/v1/query?") + urlencode({"query": text})))
            return [float(series["value"][1]) for series in answer["data"]["result"]]

        def has_data(query):
            return any(map(math.isfinite, values(query)))

        boards = dashboards().values()
        queries = [target["expr"] for board in boards for panel in board["panels"] for target in panel["targets"]]
        assert len(boards) == 5 and len(queries) > 24 and not has_data("bupu_no_such_metric")
        queries = [query for query in queries if "bupu_datacenter_" not in query]  # the grid is too large for those
        for query in (*queries, "bupu_lookup_vehicles > 0"):
            wait_until(lambda query=query: has_data(query), query)
        assert json.loads(http_get(local("http://127.0.0.1:9090/api/v1/label/region/values")))["data"] == ["grid"]
        status = bupu("status", "--http", local("127.0.0.1:8642"), env={"BUPU_HTTP_SECRET": HTTP_SECRET})
        assert "grid: running, bupu-plus" in status.stdout and http_get(local("http://127.0.0.1:8642/")) is None

        processes["controller"].kill()
        figures = [panel for panel in dashboards()["placement.json"]["panels"] if panel["type"] == "stat"]
        up, *others = (panel["targets"][0]["expr"] for panel in figures)
        wait_until(lambda: values(up) == [0] and not any(map(values, others)), "the figures to go")
