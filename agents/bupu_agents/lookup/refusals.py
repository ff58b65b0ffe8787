"""Why a question gets no endpoint."""

STATUS = {
    "bad-request": 400,
    "which-service": 400,
    "no-token": 401,
    "wrong-token": 403,
    "unknown-vehicle": 404,
    "unknown-service": 404,
    "too-many-waiting": 429,
    "catching-up": 503,
    "no-ready-copy": 503,
    "no-endpoint": 503,
    "bad-endpoint": 503,
    "host-name": 503,
}
"""The HTTP status of each code."""


class RefusedError(Exception):
    def __init__(self, code: str, cause: str, version: int | None = None) -> None:
        """`version` is that of the vehicle's record, if the client can wait for a newer one."""
        super().__init__(cause)
        self.code, self.version = code, version
