"""An OAuth token endpoint on loopback, whose unsigned tokens Kafka's unsecured validator takes."""

import base64
import json
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

SECRET = "right horse:battery+"


def unsigned_token(user, seconds):
    parts = {"alg": "none"}, {"sub": user, "iat": time.time() - 100, "exp": time.time() + seconds}
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        endpoint, form = self.server, parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        client, secret = map(unquote_plus, base64.b64decode(self.headers["Authorization"][6:]).decode().split(":"))
        if endpoint.status != 200:
            status, answer = endpoint.status, {}
        elif secret != SECRET or form["grant_type"] != ["client_credentials"]:
            status, answer = 401, {"error": "invalid_client", "error_description": f"{secret} is wrong"}
        else:
            endpoint.granted.append(form)
            token = unsigned_token(client, endpoint.lifetime)
            status, answer = 200, {"access_token": token, "token_type": "Bearer", "expires_in": endpoint.lifetime}
        self.send_response(status)
        self.send_header("Location", endpoint.url)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())
        with suppress(OSError):
            while endpoint.padding:
                self.wfile.write(b" " * endpoint.padding[0])
                time.sleep(endpoint.padding[1])

    def log_message(self, *_):
        pass


class TokenEndpoint(ThreadingHTTPServer):
    """Set `status` to anything but 200 to make it fail."""

    padding = None
    """So many spaces follow the answer, every so many seconds, without end."""

    def __init__(self, lifetime=3600):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.lifetime, self.status, self.granted = (
            f"http://127.0.0.1:{self.server_port}/token",
            lifetime,
            200,
            [],
        )

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def settings(self, client):
        return {"TOKEN_URL": self.url, "CLIENT_ID": client, "CLIENT_SECRET": SECRET}
