"""SASL over TLS for Kafka, and TLS with a password for MQTT."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment
from tests.support.mosquitto import Mosquitto
from tests.support.processes import bupu, program, refusal, wait_until

pytestmark = pytest.mark.cluster
PASSWORD, WRONG = "right-horse-battery", "wrong-horse-battery"


def test_passwords_over_tls(tmp_path):
    program("mvn")
    key, certificate, passwords, secret = (tmp_path / name for name in ("key.pem", "cert.pem", "passwords", "secret"))
    request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    (tmp_path / "both.pem").write_text(key.read_text() + certificate.read_text())
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, "ops", PASSWORD], check=True)
    secret.write_text(f"{PASSWORD}\n")
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_ops="{PASSWORD}";'
    secure = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": tmp_path / "both.pem",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
    }
    env = {}
    for prefix in ("BUPU_KAFKA", "BUPU_MQTT"):
        env |= {
            f"{prefix}_CA_FILE": str(certificate),
            f"{prefix}_USERNAME": "ops",
            f"{prefix}_PASSWORD_FILE": str(secret),
        }
    with ExitStack() as stack:
        kafka = stack.enter_context(ApacheKafka(tmp_path / "kafka", secure))
        mosquitto = stack.enter_context(
            Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}\n")
        )
        deployment = Deployment(f"127.0.0.1:{kafka.secure_port}", "safe", tmp_path, stack)
        options, city = {"env": os.environ | env | {"BUPU_LOG_LEVEL": "debug"}}, ("grid", "--vehicles", "20")
        deployment.controller(*city, **options).ready()
        deployment.start("bridge", "--mqtt", mosquitto.address, **options)
        _, log = deployment.start("agent", "--mqtt", mosquitto.address, **options)
        bupu("replay", *city, "--until", "1", *deployment.flags(), env=env)
        wait_until(lambda: log.read_text().count('"deploy"') == 20, f"the commands in {log}")

        def told(*arguments, **changes):
            message = refusal(*arguments, *deployment.flags(), env=env | changes)
            assert "horse" not in message
            return message

        assert "refused the password of user 'ops'" in told("controller", BUPU_KAFKA_PASSWORD=WRONG)
        assert "refused the password of user 'ops'" in told(
            "bridge", "--mqtt", mosquitto.address, BUPU_MQTT_PASSWORD=WRONG
        )
        assert "certificate is not trusted" in told("agent", BUPU_KAFKA_CA_FILE="", BUPU_KAFKA_TLS="1")
        assert "TLS and SASL settings" in told("replay", BUPU_KAFKA_CA_FILE="")
    assert not any("horse" in log.read_text() for log in tmp_path.glob("*.log"))
