"""Answers say where a copy listens, and an old copy that lingers outlasts the new one's start."""

import os
import signal
import sys
from contextlib import suppress

import pytest

from tests.agents.handed import until
from tests.agents.test_copies import Site, deployed
from tests.agents.test_list import ListedSite, placed
from tests.support.processes import end, running, wait_until


@pytest.fixture
def site(tmp_path, monkeypatch):
    return Site(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("output", "endpoint", "warning"),
    [
        (b'{"endpoint":"old:1"}\n' + b"\xff\0" * 500_000 + b'\n{"endpoint":"[::1]:7"}', "[::1]:7", None),
        (b'{"pid": 1, "endpoint": "h:7"}\r\n\n', "h:7", None),
        (b'{"endpoint":"h:7"}\nthe copy listens\n', "h:7", None),
        (b"started\n", None, None),
        (b'{"endpoint":"http://h:7"}\n', None, "has a scheme or a path"),
        (b'{"endpoint":"h:70000"}\n', None, "not a number from 1 to 65535"),
        (b'{"endpoint":"::1:7"}\n', None, "needs brackets"),
        (b'{"endpoint":7000}\n', None, "7000 is not text"),
        (b"{endpoint:h:7}\n", None, "cannot be read"),
    ],
    ids=range(9),
)
async def test_a_start_counts_whatever_its_program_prints(site, tmp_path, capfdbinary, output, endpoint, warning):
    (tmp_path / "says-a").write_bytes(output)
    printed = bytearray()
    async with site.agent() as agent:
        agent.command("deploy v >a")
        await agent.answered(f"done 1 a {endpoint}" if endpoint else "done 1 a")
        await until(lambda: (warning or "") in repr(agent.events))
    assert ("ignoring the endpoint from --exec for chain v on a" in repr(agent.events)) == bool(warning)
    if len(output) < 100:
        await until(lambda: printed.extend(capfdbinary.readouterr().err) or output in printed)


def test_a_copy_in_the_background_holds_up_nothing_and_prints_on_after_the_agents_death(tmp_path):
    (tmp_path / "act").write_text(
        f"(until [ -e {tmp_path}/go ]; do sleep 0.05; done; head -c 300000 /dev/zero; echo still here) &\n"
        f"""echo $! > {tmp_path}/copy; echo '{{"endpoint":"h:7"}}'"""
    )
    script = f"""
import asyncio, sys, time
from bupu_agents.output import Output
from bupu_agents.program import Program
failure = asyncio.run(Program("sh {tmp_path}/act", 0, 600).try_once(None, 1, None, output := Output()))
print("found", failure, output.endpoint(), file=sys.stderr)
time.sleep(600)
"""
    with (
        (log := tmp_path / "log").open("ab") as errors,
        running([sys.executable, "-c", script], stderr=errors) as agent,
    ):
        try:
            wait_until(lambda: "found None h:7" in log.read_text(), "the endpoint")
            end(agent)
            (tmp_path / "go").touch()
            wait_until(lambda: "still here" in log.read_text(), "the copy's output")
        except BaseException:
            with suppress(OSError):
                os.kill(int((tmp_path / "copy").read_text()), signal.SIGKILL)
            raise


async def test_an_endpoint_follows_a_resize_and_outlasts_a_silent_one_and_a_restart(site, tmp_path):
    async with site.agent() as agent:
        for seq, kind in enumerate(("deploy", "resize"), 1):
            (tmp_path / "says-a").write_text(f'{{"endpoint":"h:{seq}"}}')
            agent.command(f"{kind} v >a", cpu=(seq,))
            await agent.answered(f"done {seq} a h:{seq}")
        (tmp_path / "says-a").unlink()
        agent.command("resize v >a")
        await agent.answered("done 3 a h:2")
    async with site.agent() as agent:
        agent.catch_up(3, [placed(3, "v")])
        await agent.answered("done 3 a h:2")


async def test_the_list_names_endpoints_and_a_change_is_answered_for_all_but_old_copies(tmp_path, monkeypatch):
    site = ListedSite(tmp_path, monkeypatch)
    async with site.agent() as agent:
        await deployed(agent, "v")
        (tmp_path / "listed-a").write_text('"h:1"')
        await agent.answered("done 1 a h:1")
        (tmp_path / "listed-c").write_text('"h:2"')
        agent.command("migrate v a>c", keep_source=True, linger=True)
        await agent.answered("done 2 c h:2")
        (tmp_path / "listed-a").write_text('"h:3"')
        (tmp_path / "listed-c").write_text('["h", 4]')
        await until(lambda: "from --list for chain v on c: ['h', 4] is not text" in repr(agent.events))
        await site.lists()
        agent.command("migrate v c>a", keep_source=True, linger=True)
        await agent.answered("done 3 a h:3")
    assert agent.answers == ["done 1 a", "done 1 a h:1", "done 2 c h:2", "done 3 a h:3"] and len(site.calls) == 2


@pytest.mark.parametrize(("ours", "calls"), [((), ["deploy v >b", "release v >a"]), (("a",), ["release v >a"])])
async def test_a_copy_that_lingers_is_released_only_by_stop_on(site, ours, calls):
    async with site.agent(*ours) as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True, linger=True)
        await agent.answered(*([] if ours else ["done 2 b"]))
        assert "v@a" in site.running
        agent.command("resize v >b", "ready", stop_on="a")
        await agent.answered("done 3 a")
    assert site.calls[1:] == calls and "done 2 a" not in agent.answers


async def test_a_copy_lingers_through_a_restart_and_a_move_that_changes_its_destination(site, tmp_path):
    (tmp_path / "fail-b").touch()
    async with site.agent() as agent:
        await deployed(agent)
        agent.command("migrate v a>b", keep_source=True, linger=True)
        await agent.answered("died 2 b")
    async with site.agent() as agent:
        moving = [placed(2, "v", "b", old_copy="a")]
        agent.catch_up(2, moving, moving)
        await agent.answered("died 2 b")
        agent.command("migrate v b>c", "failed", old_copy="a")
        await agent.answered("done 3 c", "done 3 b")
        assert site.running == ["v@a", "v@c"]
        agent.command("resize v >c", "ready", stop_on="a")
        await agent.answered("done 4 a")
    assert site.running == ["v@c"]
