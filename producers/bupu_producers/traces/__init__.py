"""Traces. Read in this order:

1. `step`, `open`: a trace is a sequence of steps, and `open_trace` gives them to simulation and replay alike.
2. `kinds`, `formats`: tell a file's kind, and choose its reader. Readers leave `notes` for the user.
3. `events`, `paper`: readers of files that name PoAs. `feed_time` orders the steps of a real feed.
4. `fcd`, `traci`: readers of positions, which give `frames`. `tracking` turns those into events.
5. `gps`: tables and logs of positions. `locator` finds the PoAs for them and for frames, and `services` the services.
6. `forecasts`: events made from a trace's future. `tracking` and `gps` add those from headings.
"""
