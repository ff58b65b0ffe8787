"""One Apache Kafka broker with ACLs, SCRAM, client certificates and OAUTHBEARER."""

import hashlib
import re
import socket
import struct
import subprocess

from bupu_schemas.topics import in_namespace
from tests.support.apache_kafka import ApacheKafka
from tests.support.processes import free_port, listening, program, wait_until

PASSWORD = "right-horse-battery"
SESSION_SECONDS = 4
"""Of a login by SCRAM-SHA-256. One by SCRAM-SHA-512 lasts, and one by OAUTHBEARER ends with its token."""
_RESOURCES = {"topic": 2, "group": 3, "transactional-id": 5}
_OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "DescribeConfigs": 10}
_CREATE_ACLS, _DELETE_ACLS, _DESCRIBE_ACLS, _ALTER_SCRAM, _DESCRIBE_SCRAM = 30, 31, 29, 51, 50
_LITERAL, _PREFIXED, _ALLOW = 3, 4, 3


def _string(text):
    return struct.pack(">h", len(text)) + text.encode()


def _compact(data):
    return bytes([len(data) + 1]) + data


class SecuredKafka:
    """Whoever comes by `bootstrap`, without a login, is the administrator."""

    def __init__(self, folder):
        self._folder, self._certificate_port = folder, free_port()
        self.authority = self._certificate("broker", "-addext", "subjectAltName=IP:127.0.0.1")[0]
        (folder / "both.pem").write_text((folder / "broker.key").read_text() + self.authority.read_text())
        module, listener = "org.apache.kafka.common.security", "listener.name.sasl_ssl"
        secure = {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "both.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.authority,
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": "RULE:^CN=(.*)$/$1/",
            "sasl.enabled.mechanisms": "SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            f"{listener}.scram-sha-256.sasl.jaas.config": f"{module}.scram.ScramLoginModule required;",
            f"{listener}.scram-sha-512.sasl.jaas.config": f"{module}.scram.ScramLoginModule required;",
            f"{listener}.scram-sha-256.connections.max.reauth.ms": SESSION_SECONDS * 1000,
            f"{listener}.oauthbearer.connections.max.reauth.ms": 3_600_000,
            f"{listener}.oauthbearer.sasl.jaas.config": (
                f'{module}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker" '
                'unsecuredValidatorAllowableClockSkewMs="1000";'
            ),
        }
        settings = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "auto.create.topics.enable": "true",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL",
        }
        self._kafka = ApacheKafka(folder / "kafka", secure, settings)
        self.bootstrap = self._kafka.bootstrap
        properties, added = folder / "kafka/server.properties", f",SSL://127.0.0.1:{self._certificate_port}"
        properties.write_text(re.sub(r"(?m)^(advertised\.)?listeners=.*", rf"\g<0>{added}", properties.read_text()))

    def __enter__(self):
        self._kafka.start()
        wait_until(lambda: listening(self._kafka.secure_port) and listening(self._certificate_port), "the listeners")
        return self

    def __exit__(self, *_):
        self._kafka.kill()

    # Each of these gives the environment with which a bupu command logs in.

    def scram(self, user, bits=512):
        mechanism, salt, iterations = {256: 1, 512: 2}[bits], b"salt", 4096
        salted = hashlib.pbkdf2_hmac(f"sha{bits}", PASSWORD.encode(), salt, iterations)
        name = _compact(user.encode())
        entry = name + struct.pack(">bi", mechanism, iterations) + _compact(salt) + _compact(salted)
        self._ask(_ALTER_SCRAM, 0, b"\0\1\2" + entry + b"\0\0")
        stored = struct.pack(">bi", mechanism, iterations)
        wait_until(lambda: stored in self._ask(_DESCRIBE_SCRAM, 0, b"\0\2" + name + b"\0\0"), f"user {user}")
        return self._login(SASL_MECHANISM=f"SCRAM-SHA-{bits}", USERNAME=user, PASSWORD=PASSWORD)

    def certificate(self, user):
        certificate, key = self._certificate(user, "-CA", self.authority, "-CAkey", self._folder / "broker.key")
        return self._login(self._certificate_port, CERT_FILE=certificate, KEY_FILE=key)

    def oauth(self, **settings):
        return self._login(SASL_MECHANISM="OAUTHBEARER", **{f"OAUTH_{key}": value for key, value in settings.items()})

    def grant(self, user, namespace, acls):
        self._change(_CREATE_ACLS, user, namespace, acls)

    def revoke(self, user, namespace, acls):
        self._change(_DELETE_ACLS, user, namespace, acls)

    def _login(self, port=None, **settings):
        variables = {f"BUPU_KAFKA_{key}": str(value) for key, value in {"CA_FILE": self.authority, **settings}.items()}
        return variables | {"BUPU_BOOTSTRAP": f"127.0.0.1:{port or self._kafka.secure_port}"}

    def _certificate(self, name, *options):
        certificate, key = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        request = f"req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN={name}".split()
        command = [program("openssl"), *request, *options, "-keyout", key, "-out", certificate]
        subprocess.run(command, check=True, capture_output=True)
        return certificate, key

    def _change(self, kind, user, namespace, acls):
        entries = [
            bytes([_RESOURCES[acl.resource]])
            + _string(in_namespace(acl.name, namespace))
            + bytes([_PREFIXED if acl.prefixed else _LITERAL])
            + _string(f"User:{user}")
            + _string("*")
            + bytes([_OPERATIONS[acl.operation], _ALLOW])
            for acl in acls
        ]
        self._ask(kind, 1, struct.pack(">i", len(entries)) + b"".join(entries))

        def in_force():
            held = (f"User:{user}".encode() in self._ask(_DESCRIBE_ACLS, 1, entry) for entry in entries)
            return all(is_held == (kind == _CREATE_ACLS) for is_held in held)

        wait_until(in_force, f"the ACLs of {user}")

    def _ask(self, kind, version, body):
        """aiokafka's admin client has no calls for ACLs or SCRAM users."""
        request = struct.pack(">hhi", kind, version, 1) + _string("administrator") + body
        with socket.create_connection(("127.0.0.1", self._kafka.port), 60) as link, link.makefile("rb") as answer:
            link.sendall(struct.pack(">i", len(request)) + request)
            return answer.read(int.from_bytes(answer.read(4)))
