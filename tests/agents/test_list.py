"""An agent with `--list` ends with what should run, whatever it remembers. No program outlives a killed agent."""

import json
import os
import signal
import sys
from contextlib import asynccontextmanager, closing, suppress

import msgspec
import pytest

from bupu_agents.listing import ListError, Listing
from bupu_agents.program import Program
from bupu_agents.state_file import StateFile
from bupu_agents.watchdog import birth_of
from bupu_agents.work import checks
from bupu_agents.work import site as work_site
from bupu_agents.work.in_order_agent import InOrderAgent
from bupu_agents.work.program_agent import ProgramAgent
from bupu_schemas import Failed, mqtt
from bupu_schemas.outputs import Placement
from tests.agents.handed import Handed, until
from tests.agents.test_copies import Site, deployed
from tests.support.processes import ROOT, end, running, wait_until


class ListedSite(Site):
    @asynccontextmanager
    async def agent(self, *, in_order=False):
        """It serves `a` and `c`, and knows no placement until it is `told`."""
        handed = Handed(("a", "c"), answers=not in_order)
        self._monkeypatch.setenv("OURS", "a c")
        self._monkeypatch.setattr(checks, "CHECK_SECONDS", 0.05)
        act, show = (
            f"{sys.executable} -S {ROOT}/tests/agents/{name}.py {self.folder}" for name in ("program", "list_program")
        )
        with closing(StateFile(self.folder / "state.db", handed.options.scope)) as state:
            kind = InOrderAgent if in_order else ProgramAgent
            agent = kind(
                work_site.Site(handed.options, Program(act, 1, 600), state, Listing(show, 600)), handed.follower
            )
            self.follower = handed.follower
            await agent.begin()
            async with handed.running(agent):
                yield handed

    def told(self, region, *occupied):
        message = msgspec.json.encode(mqtt.Occupied(region, 9, list(occupied)))
        assert not list(self.follower.take(f"bupu/{region}/occupied", message))

    async def lists(self, more=4):
        count = (self.folder / "lists").stat().st_size + more
        await until(lambda: (self.folder / "lists").stat().st_size >= count)

    def add(self, vehicle, datacenter):
        (self.folder / "on" / datacenter).mkdir(parents=True, exist_ok=True)
        (self.folder / "on" / datacenter / vehicle).write_text(vehicle)

    def kill(self, *vehicles):
        for vehicle in vehicles:
            (self.folder / "on/a" / vehicle).unlink()


@pytest.fixture
def site(tmp_path, monkeypatch):
    (tmp_path / "every-line").write_text('{"region": "r"}')
    return ListedSite(tmp_path, monkeypatch)


def failures(agent):
    kinds = "restarting", "died", "unwatched"
    failed = (event for event in agent.events if isinstance(event, Failed))
    return [" ".join([e.chain, str(e.seq), *(kind for kind in kinds if getattr(e, kind))]) for e in failed]


def placed(seq, vehicle, datacenter="a", cpu=(1,), old_copy=None):
    return Placement("r", seq, vehicle, vehicle, "s", datacenter, cpu, old_copy)


async def test_a_copy_that_keeps_dying_is_given_up_and_an_old_one_is_not_started_again(site):
    async with site.agent() as agent:
        await deployed(agent, "vo")
        agent.command("migrate o a>b", keep_source=True)
        site.kill("o")
        await agent.answered("died 3 a")
        for deaths in (1, 2, 3):
            site.kill("v")
            await until(lambda deaths=deaths: agent.answers.count("done 1 a") > deaths)
        site.kill("v")
        await agent.answered("died 1 a")
    assert failures(agent) == ["o 3 died", *["v 1 restarting"] * 3, "v 1 died"]
    assert site.running == [] and "done 3 a" not in agent.answers


async def test_the_first_list_tells_what_a_reboot_has_ended(site, tmp_path):
    async with site.agent() as agent:
        await deployed(agent, ["runs", "grown", "dead", "moved", "old"])
        (tmp_path / "hold-late").touch()
        agent.command("deploy late >a")
        await until(lambda: len(site.calls) == 6)
    (tmp_path / "hold-late").unlink()
    site.kill("dead", "moved", "old")
    async with site.agent() as agent:
        wanted = [placed(1, "runs"), placed(7, "grown", cpu=(2,)), placed(3, "dead"), placed(6, "late")]
        kept = [placed(8, "old", "b", old_copy="a")]
        agent.catch_up(9, wanted, kept)
        await agent.answered("done 1 a", "done 7 a", "done 3 a", "done 6 a")
        await until(lambda: len(list(agent.agent.copies())) == 4)
    assert sorted(failures(agent)) == ["dead 3 restarting unwatched", "moved 9 died unwatched", "old 8 died unwatched"]
    assert sorted(site.calls[6:]) == [
        f"{call} >a" for call in ("deploy dead", "deploy late", "release moved", "release old", "resize grown")
    ]
    assert len(agent.answers) == 7


async def test_with_the_state_lost_orphans_go_only_once_the_placement_is_known(site, tmp_path):
    for copy in ("runs a", "old a", "orphan c", "foreign b"):
        site.add(*copy.split())
    (tmp_path / "more-lines").write_text(json.dumps({"chain": "orphan", "datacenter": "a", "region": "unheard"}))
    async with site.agent() as agent:
        wanted, kept = [placed(1, "runs"), placed(2, "dead")], [placed(3, "old", "b", old_copy="a")]
        agent.catch_up(9, wanted, kept)
        await agent.answered("done 1 a", "done 2 a")
        await site.lists()
        assert "orphan@c" in site.running and agent.agent.stopped_to("r", 9) == 0
        site.told("r", "a")
        await until(lambda: "orphan@c" not in site.running and agent.agent.stopped_to("r", 9) == 9)
        await site.lists()
    assert site.running == ["dead@a", "foreign@b", "old@a", "runs@a"] and len(site.calls) == 3
    assert failures(agent) == ["dead 2 restarting unwatched"] and "the state file is new" in repr(agent.events)


async def test_on_a_shared_site_only_copies_that_are_known_to_be_ours_are_stopped(site, tmp_path):
    (tmp_path / "every-line").write_text('{"cpu": [1]}')
    async with site.agent() as agent:
        await deployed(agent, ["ended"])
    for vehicle in ("theirs", "twin", "skipped"):
        site.add(vehicle, "c")
    named = [("other", "staging"), ("ours", "bupu")]
    lines = [{"chain": name, "vehicle": name, "datacenter": "a", "region": "r", "namespace": ns} for name, ns in named]
    (tmp_path / "more-lines").write_text("\n".join(map(json.dumps, lines)))
    async with site.agent() as agent:
        site.told("r", "c")
        agent.catch_up(9, [placed(2, "twin", "c")])
        agent.command("release skipped >c")
        await agent.answered("done 2 c", "done 9 a", "done 10 c")
        await until(lambda: "release ours >a" in site.calls)
        (tmp_path / "more-lines").unlink()
        await until(lambda: "2 unknown copies are left alone, such as chain skipped on c" in repr(agent.events))
        await until(lambda: agent.stopped_to == 10)
    assert set(site.calls[1:]) == {"deploy twin >c", "release ended >a", "release ours >a"}


@pytest.mark.parametrize(
    ("prints", "cause"),
    [
        ("yes", "more than 32 MB"),
        ("head -c 100000000 /dev/zero", "more than 32 MB"),
        ("head -c 64001 /dev/zero", "line 1 is longer than 64,000 bytes"),
        ("sh -c 'yes \"\" | head -n 200001'", "more than 200,000 lines"),
    ],
)
async def test_a_list_past_a_limit_is_refused(prints, cause):
    with pytest.raises(ListError, match=cause):
        await Listing(prints, 600).refresh()


async def test_a_list_that_is_stale_broken_or_unreadable_proves_nothing(site, tmp_path):
    async with site.agent() as agent:
        site.told("r")
        await deployed(agent, "x")
        (tmp_path / "hold-list").touch()
        await until((tmp_path / "list-is-held").exists)
        await deployed(agent, "v")
        agent.command("release x >a")
        await agent.answered("done 3 a")
        (tmp_path / "hold-list").unlink()
        await site.lists()
        for name, cause in (("fail-list", "exit status 1"), ("more-lines", "line 1 cannot be read")):
            (tmp_path / name).write_text('{"chain": "v"}')
            await site.lists(2)
            (tmp_path / "on/a/v").unlink(missing_ok=True)
            await until(lambda cause=cause: cause in repr(agent.events))
            assert len(site.calls) == 3 and not failures(agent)
            (tmp_path / "more-lines").write_text("?")
            (tmp_path / name).unlink()
        await until(lambda: site.running == ["v@a"])


async def test_a_hung_start_is_killed_when_its_chain_is_released(site, tmp_path):
    async with site.agent() as agent:
        (tmp_path / "hold-v").touch()
        agent.command("deploy v >a")
        await until((tmp_path / "calls").exists)
        agent.command("release v >a")
        await agent.answered("done 2 a")
    assert site.calls == ["deploy v >a", "release v >a"]


async def test_in_order_the_program_gets_every_command_and_the_list_works_between_them(site):
    async with site.agent(in_order=True) as agent:
        site.told("r")
        commands = ["deploy v >c", "deploy w >a", "migrate v c>a", "deploy x >a", "release x >a"]
        for text in commands:
            agent.command(text)
        await until(lambda: (site.folder / "calls").exists() and site.calls == commands)
        await site.lists()
        site.kill("v")
        site.add("orphan", "c")
        await until(lambda: site.running == ["v@a", "w@a"])
        await site.lists()
    site.kill("w")
    async with site.agent(in_order=True) as agent:
        agent.catch_up(5, [placed(3, "v"), placed(2, "w")])
        await until(lambda: site.running == ["v@a", "w@a"])
    assert sorted(site.calls[5:]) == ["deploy v >a", "deploy w >a", "release orphan >c"]


def test_a_killed_agents_unfinished_program_ends_with_its_children_but_a_copy_lives_on(tmp_path):
    script = f"""
import asyncio
from bupu_agents.program import Program
asyncio.run(Program("sh -c 'sleep 600 & echo $! > {tmp_path}/copy'", 0, 600).run(b""))
asyncio.run(Program("sh -c 'cat; sleep 600 & echo $! > {tmp_path}/child; wait'", 0, 600).run(b""))
"""
    with running([sys.executable, "-c", script]) as agent:
        wait_until(lambda: (tmp_path / "child").exists() and (tmp_path / "child").read_text(), "the start")
        copy, child = (int((tmp_path / name).read_text()) for name in ("copy", "child"))
        try:
            end(agent)
            wait_until(lambda: birth_of(child) is None, "the child's end")
            assert birth_of(copy)
        finally:
            with suppress(ProcessLookupError):
                os.kill(copy, signal.SIGKILL)
