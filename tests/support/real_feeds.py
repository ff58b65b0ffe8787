"""Do to a clean feed what real networks do."""

import random

from msgspec.structs import replace

from bupu_schemas.events import VehicleEvent


def damaged(seed, events, lost=0.1, repeated=0.2, delayed=0.1, wrong_clock=0.03, most_delay=8):
    """Each vehicle's event may be lost, sent again later, delayed, or stamped by a wrong clock."""
    draw, sent, now = random.Random(seed), [], 0
    for event in events:
        now = max(now, getattr(event, "time", None) or now)
        if not isinstance(event, VehicleEvent):
            sent.append((now, event))
        elif draw.random() >= lost:
            if draw.random() < wrong_clock:
                event = replace(event, time=event.time + draw.choice([-7200, -30, 5, 30, 1800, 1e6]))
            sent.append((now + (draw.random() < delayed) * draw.uniform(0, most_delay), event))
            if draw.random() < repeated:
                sent.append((now + draw.uniform(0, most_delay), event))
    return [event for _, event in sorted(sent, key=lambda entry: entry[0])]
