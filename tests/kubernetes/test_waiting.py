"""How long the agent lets the kubelet try. A real one tried again 11 to 15 s after a failure."""

from types import SimpleNamespace

import msgspec
import pytest
from lightkube.models.core_v1 import ContainerStatus

from bupu_agents.kubernetes import agent
from bupu_agents.kubernetes.pod_state import Trouble, _trouble

UNRESOLVED = 'failed to pull and unpack image "x:1": failed to resolve reference "x:1": '


def patience(state, restarts=0):
    status = {"name": "vm", "image": "x", "imageID": "", "ready": False, "restartCount": restarts, "state": state}
    trouble = _trouble(msgspec.convert(status, ContainerStatus))
    return trouble and trouble.patience


@pytest.mark.parametrize(
    ("reason", "message", "seconds"),
    [
        ("ContainerCreating", "", None),
        ("CreateContainerConfigError", "failed to sync secret cache: timed out waiting for the condition", 20),
        ("CreateContainerConfigError", 'secret "s" not found', 20),
        ("CreateContainerError", "context deadline exceeded", 20),
        ("RunContainerError", "failed to create containerd task", 20),
        ("PostStartHookError", "", 20),
        ("ErrImagePull", f"{UNRESOLVED}i/o timeout", 25),
        ("ErrImagePull", "failed to extract layer: content digest sha256:12: not found", 25),
        ("RegistryUnavailable", "", 25),
        ("ImageInspectError", "", 25),
        ("ImagePullBackOff", f'Back-off pulling image "x:1": ErrImagePull: {UNRESOLVED}x:1: not found', 0),
        ("ErrImagePull", "reading manifest 1 in x: manifest unknown", 0),
        ("InvalidImageName", "", 0),
        ("ErrImageNeverPull", "", 0),
        ("CrashLoopBackOff", "", 0),
    ],
)
def test_a_start_fails_at_once_only_if_trying_again_cannot_help(reason, message, seconds):
    assert patience({"waiting": {"reason": reason, "message": message}}) == seconds


def test_a_second_crash_counts_before_the_kubelet_names_its_back_off():
    crashed, finished = ({"terminated": {"exitCode": code}} for code in (1, 0))
    assert (patience(crashed), patience(crashed, restarts=1), patience(finished, restarts=1)) == (None, 5, None)


def test_a_slow_pull_does_not_use_up_the_time_for_what_follows(monkeypatch):
    copy, pod = SimpleNamespace(troubled=None), SimpleNamespace(name="pod")

    def has_lasted(now, seconds):
        monkeypatch.setattr(agent, "monotonic", lambda: now)
        own = SimpleNamespace(_pods=SimpleNamespace(heard_at=now))
        return agent.KubernetesAgent._has_lasted(own, copy, pod, Trouble("cause", seconds))

    assert [has_lasted(0, 25), has_lasted(24, 20), has_lasted(43, 20), has_lasted(44, 20)] == [False] * 3 + [True]
