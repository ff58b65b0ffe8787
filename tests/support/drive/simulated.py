"""The drive in simulated time: each vehicle's requests go where its answer says, to a simulated agent's copy."""

from msgspec import to_builtins

from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_lab.agent_script import AgentScript, Rule
from bupu_producers.scenario.load import load_scenario
from tests.support.drive import trace
from tests.support.drive.comparison import compare_services
from tests.support.drive.vehicles import INTERVAL, Fleet
from tests.support.simulated_time import SimulatedRun


def simulated_drive(scenario, seconds, **settings):
    """Returns the comparison for each service."""
    setup = load_scenario(scenario, endpoints=True, start_seconds=2, **settings)
    events = trace.timed_events(setup, seconds)
    run = SimulatedRun(setup.region, events, AgentScript(version=1, starts=(Rule(spread=0.3),)))
    fleet, answers = Fleet(setup.region, events, seconds), VehicleAnswers(run.engine, {})

    def reply_to(vehicle, now):
        answer = answers.records.get(vehicle)
        copy = answer and run.agents.copies.get((answer.chain, answer.datacenter))
        return {"datacenter": answer.datacenter, "cpu": copy.cpu} if copy and copy.ready_at <= now else None

    for step in range(round(seconds / INTERVAL)):
        run.run_to(round(step * INTERVAL, 6))
        run.run_to(now := (step + 0.5) * INTERVAL)
        answers.changes(now)
        for trip in fleet.trips.values():
            if trip.start <= now < trip.end:
                fleet.count(trip, now, now, reply_to(trip.vehicle, now))
    run.run_to(seconds)
    return compare_services(fleet, to_builtins(run.reports), 0, seconds)
