"""Check a program's agent's memory against what runs (`--list`), and say when that memory is in doubt.

A copy that should run and is not listed is *missing*. One that is listed with our region and has no record is an
*orphan*. It gets a record that is to stop. Either way the usual steps do the rest.
"""

import asyncio
from time import monotonic

import structlog
from msgspec.structs import replace

from bupu_agents.follower import Follower
from bupu_agents.listing import Listed, ListError, Listing, Spot, spot_of
from bupu_agents.wanted import SYNC, Role, sync_command
from bupu_agents.work.agent import ConcurrentAgent
from bupu_agents.work.chain import Chain, Stop
from bupu_agents.work.program_commands import Loss, ProgramCopy, State
from bupu_agents.work.site import Site
from bupu_schemas.delays import doubling_delay
from bupu_schemas.outputs import Command, Placement

CHECK_SECONDS = 2.0
_STEADY_SECONDS = 30
"""A copy that dies sooner after its start keeps its count of deaths."""
_RESTARTS, _LONGEST_PAUSE = 3, 30
_LOST_STATE_SECONDS, _LOST_STATE_SECONDS_WITH_LIST = 600, 30
"""For so long that warning stays."""
_UNKNOWN = "unknown"
_MISSING = "the copy is not in the list of those that run"
_log = structlog.get_logger()


class Checks:
    def __init__(self, agent: ConcurrentAgent[ProgramCopy], site: Site, follower: Follower) -> None:
        self._agent, self._site, self._follower = agent, site, follower
        self._listing, self._reports = site.listing, site.options.reports
        self._unplaced: dict[Listed, bool] = {}
        """The last list's lines that have no record, and whether the placement was known then."""
        self._orphans: dict[Spot, list[ProgramCopy]] = {}
        self._strangers: set[Spot] = set()
        """Of the last list's lines that have no record and name no region."""
        self._began_with_sync: bool | None = None
        self._found_copies = False
        self._lost_state_at: float | None = None

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            await self.check()

    async def check(self) -> None:
        if self._listing:
            try:
                await self._listing.refresh()
            except ListError as error:
                self._warn("list", f"--list has failed, so copies may be dead unnoticed: {error}")
            else:
                self._warn("list", None)
                self._look_for_missing(self._listing)
                self._look_for_orphans(self._listing)
        self._check_state_file()

    def _check_state_file(self) -> None:
        file = self._site.state_file
        shared = f"another agent uses the state file {file.path}; give each its own --state"
        self._warn("shared-state", shared if file.is_shared() else None)
        if self._listing and self._listing.count:
            is_lost, seconds = self._found_copies, _LOST_STATE_SECONDS_WITH_LIST
            text = "the state file is new, though copies run: if an earlier one was lost, some may be orphans"
        else:
            is_lost = self._began_with_sync or self._follower.joined_late
            seconds = _LOST_STATE_SECONDS
            text = "the state file is new: if an earlier one was lost, orphans may run here, which only --list finds"
        if is_lost and file.is_new and file.path and self._site.program:
            self._lost_state_at = self._lost_state_at or monotonic()
        is_recent = self._lost_state_at is not None and monotonic() < self._lost_state_at + seconds
        self._warn("lost-state", text if is_recent and is_lost else None)

    def _warn(self, kind: str, text: str | None) -> None:
        if text and text != self._reports.warnings.get(kind):
            _log.warning(text)
        self._reports.warnings[kind] = text

    # Missing copies.

    def _look_for_missing(self, listing: Listing) -> None:
        for copy in self._agent.copies():
            if copy.is_orphan or copy.is_busy or not listing.covers(copy.placement):
                continue
            if line := listing.find(copy.placement):
                if copy.role is Role.FOUND and (copy.loss or copy.state is State.READY):
                    copy.state, copy.cpu, copy.loss = State.READY, line.cpu or copy.cpu, None
                self._follow_endpoint(copy, line)
                continue
            was_ready = copy.state is State.READY
            if was_ready:
                copy.state = State.UNSURE  # so its release can clear away what is left of it
            if copy.role is Role.OLD or (was_ready and (copy.is_started or copy.role is Role.FOUND)):
                copy.loss = Loss.UNWATCHED if listing.count == 1 and copy.applied is None else Loss.WATCHED
                self._report_loss(copy)

    def note(self, chain: Chain[ProgramCopy], command: Command) -> None:
        """Bring in what the last list says of the copies that the command names."""
        if self._began_with_sync is None:
            self._began_with_sync = command.reason == SYNC
        if not (listing := self._listing):
            return
        for copy in [copy for copy in chain.copies.values() if copy.command is command]:
            self._claim(copy)
            line = listing.find(copy.placement)
            if copy.state is State.ABSENT and line and (line.says_whose or _is_placed(copy)):
                # A line that may be another region's must not spare a deploy.
                copy.state, copy.cpu = State.READY, line.cpu if line.says_whose else None
                copy.resources = copy.placement.resources  # no list shows them
                copy.endpoint = self._site.endpoint_in(line, copy)
                self._site.save(copy)
            elif copy.state is State.ABSENT and self._may_have_run(copy, listing):
                copy.state, copy.loss = State.UNSURE, Loss.UNWATCHED
            if copy.loss:
                self._report_loss(copy)
            elif line and copy.role is Role.MAIN and command.reason == SYNC and copy.state is State.READY:
                copy.is_started |= copy.cpu is not None

    def _may_have_run(self, copy: ProgramCopy, listing: Listing) -> bool:
        """With no memory, a start that was never made looks the same. The controller knows which it is."""
        is_joining = not self._follower.knows(copy.placement.region, copy.datacenter)
        return self._site.state_file.is_new and listing.count > 0 and _is_placed(copy) and is_joining

    def _report_loss(self, copy: ProgramCopy) -> None:
        """A copy from before the agent's start keeps its loss until a command says what it is."""
        if copy.role is Role.FOUND:
            return
        unwatched, copy.loss = copy.loss is Loss.UNWATCHED, None
        seq, cause, restarting = copy.command.seq, _MISSING, False
        self._agent.wake(copy)
        if copy.role is Role.MAIN:
            if not (restarting := self._start_again(copy)):
                cause = f"the copy has died {copy.deaths} times in a row, each soon after its start"
        elif copy.role is Role.OLD or unwatched:
            copy.stop_early()
            if copy.stop:
                copy.stop.is_answered = True
        else:
            return
        _log.warning("a copy is missing", chain=copy.placement.chain, on=copy.datacenter, restarting=restarting)
        named = replace(copy.placement, seq=seq)
        self._reports.failed(
            named, copy.datacenter, cause, restarting=restarting, died=not restarting, unwatched=unwatched
        )

    def _start_again(self, copy: ProgramCopy) -> bool:
        """Returns False if it dies so often that the controller should place it elsewhere."""
        copy.deaths = copy.deaths + 1 if monotonic() < copy.started_at + _STEADY_SECONDS else 1
        copy.retry_at = monotonic() + doubling_delay(copy.deaths, 1, _LONGEST_PAUSE + 1) - 1
        if copy.is_started:
            copy.start = sync_command("deploy", copy.placement)
        copy.is_started, copy.applied, copy.cpu, copy.failures = False, None, None, 0
        return copy.deaths <= _RESTARTS

    def _follow_endpoint(self, copy: ProgramCopy, line: Listed) -> None:
        """Only a main copy is answered for again. Of any other, `done` would say that it has stopped."""
        if (endpoint := self._site.endpoint_in(line, copy)) in (None, copy.endpoint):
            return
        copy.endpoint = endpoint
        self._site.save(copy)
        is_ready = copy.role is Role.MAIN and copy.is_started and copy.state is State.READY
        if is_ready and copy.applied and copy.applied.seq >= copy.start.seq:
            self._reports.done(copy.applied, copy.datacenter, endpoint)

    # Orphans.

    def may_find_orphans(self, region: str) -> bool:
        return any(line.names[0] == region for line in self._unplaced)

    def is_releasing_orphan(self, start: Command) -> bool:
        """On the spot of this start, whose copy the release would hit."""
        return any(copy.is_busy for copy in self._orphans.get(spot_of(start), ()))

    def _look_for_orphans(self, listing: Listing) -> None:
        """An orphan must be in two lists in a row, so that a command or a region that is on its way can arrive."""
        recorded: dict[Spot, list[ProgramCopy]] = {}
        for copy in self._agent.copies():
            recorded.setdefault(spot_of(copy.placement), []).append(copy)
        strangers: set[Spot] = set()
        before, self._unplaced = self._unplaced, {}
        for spot, lines in listing.lines.items():
            for line in filter(self._may_be_ours, lines):
                copies = [copy for copy in recorded.get(spot, ()) if copy.is_orphan or line.may_be(copy.placement)]
                self._found_copies |= listing.count == 1 and all(copy.start.reason == SYNC for copy in copies)
                if copies:
                    continue
                is_known = self._follower.knows(line.names[0], spot[1])
                if not line.says_whose:
                    strangers.add(spot)
                elif is_known and before.get(line):
                    self._release(line)
                else:
                    self._unplaced[line] = is_known
        self._orphans = {spot: left for spot, copies in self._orphans.items() if (left := _still_orphans(copies))}
        waiting = sum(not is_known and line in before for line, is_known in self._unplaced.items())
        stuck = sum(copy.failures > self._site.retries for copies in self._orphans.values() for copy in copies)
        self._warn("unplaced", f"{waiting} listed copies stay until the placement is known" if waiting else None)
        self._warn("strangers", _name_strangers(strangers & self._strangers))
        self._strangers = strangers
        self._warn("orphans", f"{stuck} orphans cannot be released" if stuck else None)

    def _may_be_ours(self, line: Listed) -> bool:
        scope = self._site.options.scope
        return scope.has_datacenter(line.spot[1]) and (not line.says_whose or scope.has_region(line.names[0]))

    def _release(self, line: Listed) -> None:
        (chain, datacenter), (region, vehicle, service) = line.spot, line.names
        _log.warning("releasing an orphan", chain=chain, on=datacenter, region=region)
        seq = self._follower.last_read().get(region, 0)
        found = Placement(region, seq, chain, vehicle or _UNKNOWN, service or _UNKNOWN, datacenter, line.cpu or ())
        copy = self._agent.found(found)
        copy.order_stop(sync_command("release", found))
        copy.state, copy.stop, copy.is_orphan = State.UNSURE, Stop(seq, 0, is_answered=True), True
        self._orphans.setdefault(line.spot, []).append(copy)
        self._agent.wake(copy)

    def _claim(self, copy: ProgramCopy) -> None:
        """A command names this spot, so an orphan's release that is still to come could hit the wrong copy."""
        copy.is_orphan = False
        for orphan in _still_orphans(self._orphans.get(spot_of(copy.placement), [])):
            if copy.role is not Role.STOPPING:
                orphan.state = State.ABSENT
                self._agent.wake(orphan)


def _is_placed(copy: ProgramCopy) -> bool:
    """Whether the agent has learnt from the placements that it is to run."""
    return copy.command.reason == SYNC and copy.role in (Role.MAIN, Role.OLD)


def _name_strangers(spots: set[Spot]) -> str | None:
    if not spots:
        return None
    chain, datacenter = min(spots)
    return (
        f"{len(spots)} unknown copies are left alone, such as chain {chain:.40} on {datacenter:.40}: "
        "make --list print each copy's `region`"
    )


def _still_orphans(copies: list[ProgramCopy]) -> list[ProgramCopy]:
    return [copy for copy in copies if copy.is_orphan and (copy.is_busy or copy.state is not State.ABSENT)]
