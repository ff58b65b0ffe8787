"""One Apache Kafka broker on loopback, from the jars on Maven Central."""

import hashlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

from tests.support.installed import installed
from tests.support.processes import ROOT, end, free_port, listening, wait_until

_POM = ROOT / "tests/kafka/pom.xml"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_QUICK_START = ("-XX:TieredStopAtLevel=1",)
"""These brokers live too briefly to repay the optimising compiler, which takes half a core for their first minutes."""


def available():
    return bool(shutil.which("java") and shutil.which("mvn"))


def jars():
    def install(folder):
        subprocess.run(["mvn", "-q", "-B", "-f", _POM, _COPY, f"-DoutputDirectory={folder}"], check=True)

    return installed(f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:8]}", install)


class ApacheKafka:
    """Kafka's own defaults, but for what a single node needs. `secure` adds a SASL_SSL listener with these settings."""

    def __init__(self, folder: Path, secure=None, settings=None, *, heap="1g", plugins=None, host="127.0.0.1"):
        """`plugins` is a folder of Java classes for the broker's class path."""
        self.port, self.secure_port, quorum = free_port(), free_port(), free_port()
        self._host, self.bootstrap = host, f"{host}:{self.port}"
        self.folder = folder
        listeners = f"PLAINTEXT://{self.bootstrap}" + (f",SASL_SSL://127.0.0.1:{self.secure_port}" if secure else "")
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{quorum}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{quorum}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
            "advertised.listeners": listeners,
            "log.dirs": folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            **(secure or {}),
            **(settings or {}),
        }
        folder.mkdir(parents=True, exist_ok=True)
        self._properties = folder / "server.properties"
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        tuning = _QUICK_START + ("-XX:+UseSerialGC",) * ("PYTEST_CURRENT_TEST" in os.environ)
        classes = f"{jars()}/*" + (f"{os.pathsep}{plugins}" if plugins else "")
        self._java = ["java", f"-Xmx{heap}", *tuning, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classes]
        storage = ["kafka.tools.StorageTool", "format", "-t", "YnVwdS10ZXN0LWJyb2tlcg", "-c", self._properties]
        subprocess.run([*self._java, *storage], check=True, capture_output=True)
        self.process = None

    def start(self):
        self.launch()
        self.wait_until_listening()

    def launch(self):
        with (self.folder / "broker.log").open("a") as output:
            self.process = subprocess.Popen(
                [*self._java, "kafka.Kafka", self._properties], stdout=output, stderr=output
            )

    def wait_until_listening(self):
        wait_until(lambda: listening(self.port, self._host) or not self.is_running(), "Apache Kafka")
        assert self.is_running(), (self.folder / "broker.log").read_text()

    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def kill(self):
        end(self.process)

    def stop(self):
        """As an administrator does: the broker hands its partitions over first."""
        self.process.terminate()
        self.process.wait(120)

    def freeze(self):
        """Its port still accepts connections, but nothing answers."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
