"""The variables of the processes that an agent starts. Of bupu's own, they get only those known to hold no secret."""

import json
import os
from collections.abc import Collection

_PASSED_ON = {
    "BUPU_BOOTSTRAP",
    "BUPU_HTTP",
    "BUPU_LOG_FORMAT",
    "BUPU_LOG_LEVEL",
    "BUPU_LOOKUP",
    "BUPU_MQTT",
    "BUPU_NAMESPACE",
    "BUPU_REGION",
    "BUPU_SCENARIO",
}


def without_secrets() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name in _PASSED_ON or not name.startswith("BUPU_")}


def site_variables(namespace: str, datacenters: Collection[str] | None) -> dict[str, str]:
    """They tell a program which end of a migration is its own, and what its list is to call its copies."""
    chosen = {"BUPU_DATACENTERS": json.dumps(sorted(set(datacenters)))} if datacenters else {}
    return {"BUPU_NAMESPACE": namespace} | chosen
