"""The copies that an agent has been told to run. It knows no broker, and not what really runs.

Both followers feed it commands and, when they may have missed some, whole lists. It returns what the agent must hear.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from msgspec.structs import replace

from bupu_agents.wanted import (
    SYNC,
    ChainName,
    Change,
    Place,
    Role,
    Scope,
    Wanted,
    only_for,
    sync_command,
    wanted_by,
)
from bupu_schemas.outputs import Command, Placement


class WantedCopies:
    def __init__(self, scope: Scope, *, keeps_old_copies: bool) -> None:
        self.scope, self.keeps_old_copies = scope, keeps_old_copies
        self.places: defaultdict[Place, dict[ChainName, Wanted]] = defaultdict(dict)
        self._remembered: dict[tuple[Place, str], ChainName] = {}
        """By chain id, which a newer log may have given to another vehicle."""

    def remember(self, copies: Iterable[Placement]) -> None:
        """From before the agent's start. Each that is still wanted is deployed again, since it may not be running."""
        for copy in copies:
            found, name = Wanted(Role.FOUND, copy.datacenter, copy), ChainName.of(copy)
            self._note(found, name)
            self._remembered[found.place, copy.chain] = name

    def decode(self, command: Command) -> list[Wanted]:
        return wanted_by(command, self.scope, keeps_old_copies=self.keeps_old_copies)

    def apply(self, command: Command, heard_on: Collection[str] = ()) -> list[Change]:
        """`heard_on` are datacenters of which this command, or a later state, is known already."""
        ours = self.decode(command)
        news = [wanted for wanted in ours if wanted.datacenter not in heard_on] if heard_on else ours
        changes = self._release_namesakes(news) if self._remembered else []
        if command.reason == SYNC or (command.type == "migrate" and len(news) < len(ours)):
            for wanted in news:
                changes += self._sync(wanted, only_for(wanted.role, wanted.datacenter, command))
            return changes
        name = ChainName.of(command)
        for wanted in news:
            had = self._note(wanted, name)
            if command.type == "resize" and wanted.role is Role.MAIN and not (had and had.role is Role.MAIN):
                self._note(replace(wanted, role=Role.FOUND), name)  # it is not started, so the next list deploys it
        successor = command.successor_datacenter
        if news or (self.scope.has_datacenter(successor) and successor not in heard_on):
            changes.append(Change(command, news))
        return changes

    def catch_up(self, places: Iterable[Place], copies: Iterable[Wanted], seq: int) -> list[Change]:
        """At this seq, these copies are all that are to run in these places. Releases come first, to make room."""
        listed = {(w.place, ChainName.of(w.chain)): w for w in copies if self.keeps_old_copies or w.role is Role.MAIN}
        ended = [had for place in places for name, had in self.places[place].items() if (place, name) not in listed]
        releases = [change for had in ended for change in self._release(had, seq)]
        return releases + [change for wanted in listed.values() for change in self._sync(wanted)]

    def resume(self) -> list[Change]:
        """With no list to go by, take the remembered copies for wanted."""
        found = [had for copies in self.places.values() for had in copies.values() if had.role is Role.FOUND]
        return [change for had in found for change in self._sync(replace(had, role=Role.MAIN))]

    def forget_old(self, copy: Placement) -> None:
        copies, name = self.places[copy.region, copy.datacenter], ChainName.of(copy)
        if name in copies and copies[name].role is Role.OLD:
            del copies[name]

    def places_of(self, region: str) -> list[Place]:
        return [place for place in self.places if place[0] == region]

    def _sync(self, wanted: Wanted, command: Command | None = None) -> list[Change]:
        """What is needed to get from the known copy to the wanted one, which is often nothing."""
        had = self._note(wanted, ChainName.of(wanted.chain))
        if wanted.role is Role.STOPPING:
            return [Change(command or sync_command("release", wanted.copy), [wanted])] if had else []
        if had is None or had.role is not wanted.role:
            made_up = sync_command("deploy" if wanted.role is Role.MAIN else "resize", wanted.chain)
            return [Change(command or made_up, [wanted])]
        # It may have left and come back meanwhile, and the controller then waits for an answer.
        needs_answer = self.keeps_old_copies and had.chain.seq != wanted.chain.seq
        is_resized = (had.chain.cpu, had.chain.resources) != (wanted.chain.cpu, wanted.chain.resources)
        if wanted.role is Role.MAIN and (is_resized or needs_answer):
            return [Change(replace(command or sync_command("deploy", wanted.chain), type="resize"), [wanted])]
        return []

    def _release(self, had: Wanted, seq: int) -> list[Change]:
        """An answer must bear a seq that covers the missed stop."""
        copy = replace(had.copy, seq=seq) if self.keeps_old_copies else had.copy
        return self._sync(Wanted(Role.STOPPING, had.datacenter, copy))

    def _release_namesakes(self, copies: list[Wanted]) -> list[Change]:
        """Now, since a later release of that id would hit the new copy."""
        changes = []
        for wanted in copies:
            name = self._remembered.pop((wanted.place, wanted.chain.chain), None)
            if name and name != ChainName.of(wanted.chain) and (had := self.places[wanted.place].get(name)):
                changes += self._release(had, 0)
        return changes

    def _note(self, wanted: Wanted, name: ChainName) -> Wanted | None:
        """Returns what was wanted of that copy before."""
        copies = self.places[wanted.chain.region, wanted.datacenter]
        had = copies.pop(name, None)
        if wanted.role is not Role.STOPPING:
            copies[name] = wanted
        return had
