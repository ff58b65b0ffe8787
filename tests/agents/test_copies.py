"""What the program's agent does with old and stopping copies: commands in, a real program's calls and answers out."""

import sys
from contextlib import asynccontextmanager, closing

import pytest

from bupu_agents.program import Program
from bupu_agents.state_file import StateFile
from bupu_agents.work import site as work_site
from bupu_agents.work.program_agent import ProgramAgent
from bupu_schemas.outputs import Placement
from tests.agents.handed import Handed, until
from tests.support.processes import ROOT


class Site:
    def __init__(self, folder, monkeypatch):
        self.folder, self._monkeypatch = folder, monkeypatch

    @asynccontextmanager
    async def agent(self, *datacenters):
        self._monkeypatch.setenv("OURS", " ".join(datacenters))
        handed = Handed(datacenters or None)
        program = Program(f"{sys.executable} -S {ROOT}/tests/agents/program.py {self.folder}", 1, 600)
        with closing(StateFile(self.folder / "state.db", handed.options.scope)) as state:
            async with handed.running(ProgramAgent(work_site.Site(handed.options, program, state), handed.follower)):
                yield handed

    @property
    def calls(self):
        return (self.folder / "calls").read_text().splitlines()

    @property
    def running(self):
        return sorted(f"{copy.name}@{copy.parent.name}" for copy in self.folder.glob("on/*/*"))


@pytest.fixture
def site(tmp_path, monkeypatch):
    return Site(tmp_path, monkeypatch)


async def deployed(agent, vehicles="v"):
    for vehicle in vehicles:
        agent.command(f"deploy {vehicle} >a")
        await agent.answered(f"done {agent.seq} a")


async def test_a_failing_stop_is_answered_holds_back_stopped_to_and_fails_a_crowded_start(site, tmp_path):
    async with site.agent("a") as agent:
        await deployed(agent)
        (tmp_path / "stuck-a").touch()
        agent.command("release v >a")
        agent.command("migrate unknown a>b")
        await agent.answered("failed 2 a", "done 3 a")
        agent.command("deploy w >a", crowded=True)
        await agent.answered("died 4 a")
        assert agent.stopped_to == 1 and "deploy w >a" not in site.calls
        assert "chain v holds its room, and cannot be stopped: exit status 1" in repr(agent.events)
        (tmp_path / "stuck-a").unlink()
        await agent.answered("done 2 a")
        assert agent.stopped_to == 4


async def test_an_old_copy_that_no_command_ends_is_forgotten_once_it_has_stopped(site):
    async with site.agent() as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True)
        await agent.answered("done 2 a")
    assert [place for place, copies in agent.wanted.places.items() if copies] == [("r", "b")]


async def test_a_migration_with_both_ends_here_reports_the_old_copys_stop_after_the_start(site):
    async with site.agent() as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True)
        await agent.answered("done 2 a")
        agent.command("resize v >b", "ready", stop_on="a")
        await agent.answered("done 3 a")
    assert agent.answers == ["done 1 a", "done 2 b", "done 2 a", "done 3 a"] and len(site.calls) == 2


@pytest.mark.parametrize(("reason", "cpu", "resizes"), [("handover", (1,), []), ("failed", (2,), ["resize v >a"])])
async def test_the_way_back_kills_the_start_and_leaves_the_old_copy_as_it_is(site, tmp_path, reason, cpu, resizes):
    async with site.agent() as agent:
        await deployed(agent)
        (tmp_path / "hold-b").touch()
        agent.command("migrate v a>b", keep_source=True)
        await until(lambda: len(site.calls) == 2)
        agent.command("migrate v b>a", reason, cpu)
        await agent.answered("done 3 a", "done 3 b")
    assert site.calls[2:] == [*resizes, "release v >b"] and site.running == ["v@a"] and len(agent.answers) == 3


async def test_a_way_back_that_comes_too_late_starts_the_chain_again(site):
    async with site.agent() as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True)
        await agent.answered("done 2 a")
        agent.command("migrate v b>a")
        await agent.answered("done 3 a", "done 3 b")
    assert site.calls[2:] == ["migrate v b>a"] and site.running == ["v@a"]


@pytest.mark.parametrize(("ready_on", "call"), [("b", "migrate v a>b"), ("c", "release v >a")])
async def test_an_old_copy_is_stopped_by_its_migration_only_if_the_chain_is_there(site, ready_on, call):
    async with site.agent("a") as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True)
        agent.command(f"resize v >{ready_on}", "ready", stop_on="a")
        await agent.answered("done 3 a")
    assert site.calls[1:] == [call]


async def test_a_migration_that_has_failed_is_tried_again_without_its_source(site, tmp_path):
    async with site.agent() as agent:
        await deployed(agent)
        (tmp_path / "fail-b").touch()
        agent.command("migrate v a>b", keep_source=True)
        await agent.answered("died 2 b")
        (tmp_path / "fail-b").unlink()
        await agent.answered("done 2 b")
    assert site.calls[-1] == "deploy v >b" and site.running == ["v@a", "v@b"]


async def test_a_copy_whose_resize_has_failed_can_still_be_migrated(site, tmp_path):
    async with site.agent() as agent:
        await deployed(agent)
        (tmp_path / "fail-a").touch()
        agent.command("resize v >a", cpu=(2,))
        await agent.answered("failed 2 a")
        agent.command("migrate v a>b", "failed", keep_source=True)
        await agent.answered("done 3 b")
    assert site.calls[-1] == "migrate v a>b"


async def test_room_is_made_only_for_a_start_that_cannot_wait_and_first_by_copies_that_serve_nobody(site, tmp_path):
    async with site.agent("a") as agent:
        await deployed(agent, "xy")
        agent.command("migrate x a>b", keep_source=True, can_wait=True)
        agent.command("migrate y a>b", keep_source=True)
        (tmp_path / "full").touch()
        agent.command("deploy v >a", crowded=True, can_wait=True)
        await agent.answered("died 5 a")
        assert site.running == ["x@a", "y@a"]
        agent.command("release v >a")
        await agent.answered("done 6 a")
        agent.command("deploy w >a", crowded=True)
        await agent.answered("done 3 a", "done 4 a", "done 7 a")
    assert agent.answers[-3:] == ["done 4 a", "done 3 a", "done 7 a"]


async def test_a_restart_keeps_old_copies_and_answers_for_those_that_are_gone_or_have_ended(site):
    async with site.agent("a") as agent:
        await deployed(agent, "xyz")
    async with site.agent("a") as agent:
        agent.seq = 9
        assert agent.stopped_to == 0
        kept = [Placement("r", seq, v, v, "s", "b", (1,), "a") for seq, v in ((5, "x"), (6, "y"), (7, "lost"))]
        agent.catch_up(9, [], kept)
        await agent.answered("done 7 a", "done 9 a")
        assert site.running == ["x@a", "y@a"] and agent.stopped_to == 9
        agent.command("migrate x b>a", "failed")
        agent.command("resize y >b", "ready", stop_on="a")
        await agent.answered("done 10 a", "done 11 a")
    assert site.calls[3:] == ["release z >a", "release y >a"] and site.running == ["x@a"]
