"""Print an invented GPS log: forty taxis for an hour, each reporting at its own times, with the usual faults."""

import math
import random
from datetime import UTC, datetime, timedelta

draw, morning = random.Random(1), datetime(2031, 3, 4, 8, tzinfo=UTC)
print("taxi_id,timestamp,latitude,longitude")
for taxi in range(1, 41):
    second, latitude, longitude = draw.randrange(600), draw.gauss(50, 0.008), draw.gauss(10, 0.012)
    end, heading = second + draw.randrange(1200, 3000), draw.uniform(0, math.tau)
    while second < end:
        position = "," if draw.random() < 0.01 else f"{latitude:.6f},{longitude:.6f}"
        print(f"taxi-{taxi},{morning + timedelta(seconds=second):%Y-%m-%dT%H:%M:%SZ},{position}")
        gap, is_far = draw.randint(5, 30), math.hypot(latitude - 50, longitude - 10) > 0.02
        heading = math.atan2(10 - longitude, 50 - latitude) if is_far else draw.gauss(heading, 0.6)
        second += gap
        latitude, longitude = latitude + gap * 8e-5 * math.cos(heading), longitude + gap * 12e-5 * math.sin(heading)
