"""Follow a running SUMO. It makes a step each time that we ask for one, so the replay's speed sets its pace."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress

from bupu_producers.traces.frames import PERSON, Frame
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import BrokerError, InputError

_CONNECTION_TRIES = 10


def follow_sumo(host: str, port: int, notes: TraceNotes, *, persons: bool) -> Iterator[Frame]:
    """Frames bear the times that SUMO's own floating-car data would."""
    try:
        import traci
    except ImportError:
        raise InputError("--traci needs the optional extra `sumo`: pip install '.[sumo]' in bupu's folder") from None
    position = traci.constants.VAR_POSITION
    try:
        with redirect_stdout(io.StringIO()):  # it prints each retry
            sumo = traci.connect(port, _CONNECTION_TRIES, host, waitBetweenRetries=0.5)
    except (traci.FatalTraCIError, OSError):
        raise BrokerError(f"cannot reach SUMO at {host}:{port}; start it with --remote-port {port}") from None
    try:
        end = sumo.simulation.getEndTime()
        while sumo.simulation.getTime() < end or (end < 0 and sumo.simulation.getMinExpectedNumber()):
            time = sumo.simulation.getTime()
            sumo.simulationStep()
            frame = Frame(time, progress=time / end if end > 0 else 0)
            for prefix, domain in (("", sumo.vehicle), *([(PERSON, sumo.person)] if persons else [])):
                present = domain.getIDList()
                for name in set(present).difference(domain.getAllSubscriptionResults()):
                    domain.subscribe(name, [position])
                    if service := domain.getParameter(name, "service"):
                        frame.services[prefix + name] = service
                found = domain.getAllSubscriptionResults()
                frame.positions |= {prefix + name: found[name][position] for name in present}
            notes.rows += len(frame.positions)
            yield frame
    except (traci.FatalTraCIError, traci.TraCIException, OSError) as error:
        raise BrokerError(f"SUMO at {host}:{port} broke off: {error}") from None
    finally:
        with suppress(traci.FatalTraCIError, OSError):
            sumo.close()
