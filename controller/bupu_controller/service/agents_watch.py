"""What only the controller's own clock can tell of the agents: how long starts take, and that nobody is heard."""

import time
from collections import deque

import numpy as np

from bupu_controller.engine.agents.answers import Ready
from bupu_controller.native.arrays import Floats, Ints
from bupu_controller.service.status import AGENTS_SILENT, RegionStatus

_COMMITS_REMEMBERED = 2000


class AgentsWatch:
    def __init__(self, status: RegionStatus) -> None:
        self._status = status
        self._commits: deque[tuple[int, float]] = deque(maxlen=_COMMITS_REMEMBERED)
        """The first seq of each window with commands, and when it was committed."""
        self._heartbeats, self._heard_at = 0, time.monotonic()

    def committed(self, first_seq: int, unix_time: float) -> None:
        self._commits.append((first_seq, unix_time))

    def start_times(self, ready: list[Ready]) -> tuple[Floats, Ints]:
        """From commit to answer, and the services. Commands from before this instance ran the region are left out."""
        if not ready or not self._commits:
            return np.zeros(0), np.zeros(0, np.int64)
        firsts, times = np.array(self._commits).T
        commits = firsts.searchsorted(np.concatenate([one.seqs for one in ready]), "right") - 1
        sent = np.repeat([one.sent or 0 for one in ready], [len(one.seqs) for one in ready])
        known = commits >= 0
        return np.maximum(0, sent - times[commits])[known], np.concatenate([one.services for one in ready])[known]

    def check(self, heartbeats: int, *, most_silent: bool) -> None:
        """`heartbeats` counts those read so far. An agent may not know of a region before it has chains."""
        now, status = time.monotonic(), self._status
        if heartbeats != self._heartbeats or status.lag_records or not (status.report and status.report.chains):
            self._heartbeats, self._heard_at = heartbeats, now
        cause = None
        if now - self._heard_at > status.region.control.agent_timeout:
            cause = "no agent is heard"
        elif most_silent:
            cause = "most agents have fallen silent at once, or have never been heard"
        advice = "so nothing is emptied or timed out. Check that they run with --acknowledge, and reach the broker"
        status.warn(AGENTS_SILENT, cause and f"{cause}, {advice}")
