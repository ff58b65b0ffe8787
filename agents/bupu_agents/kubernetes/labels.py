"""The labels and annotations of our pods. They are the agent's only state, so they must stay as they are."""

import hashlib
import re

MANAGED_BY = {"app.kubernetes.io/managed-by": "bupu-agent"}
NAMESPACE, PLACEMENT = "bupu/namespace", "bupu/placement"
VMS = "bupu/vms"
"""An annotation: the VMs' containers in order, with the millicores that each was made with. A pod may lack it."""
PORT = "bupu/port"
"""An annotation: the first port of the pod's template. A pod without it has that of its VMs, if any."""
TRIAL_VMS, RESOURCES = "bupu/trial-vms", "bupu/resources"
"""Annotations of a template."""
DESCRIBING = ("region", "datacenter", "service", "vehicle", "chain")
"""Each is a label `bupu/<field>`, an annotation with the exact text, and a container's variable `BUPU_<FIELD>`."""
_VALID = re.compile(r"[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?")


def label_value(text: str) -> str:
    """The text itself if a label can hold it. Otherwise its letters and digits, and a digest."""
    if _VALID.fullmatch(text):
        return text
    readable = "-".join(re.findall("[A-Za-z0-9]+", text))[:40] or "x"
    return f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
