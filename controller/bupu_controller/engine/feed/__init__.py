"""From a real feed, with its lost, repeated and late events, to the events of one window. Read in this order:

1. `batch`: events as arrays.
2. `dispatch`: the way of each event, and when a window closes. `time_guard` keeps one wrong clock from moving ours.
3. `staleness`: whether an event is older than what is known of its vehicle, or of one in `departures`.
4. `presence`: who is still there, by the `listings` of named `sources` or by `idle` time. `silence`: of the whole feed.
5. `schedule`: operator events that wait for their time.
6. `forecasts`: where vehicles are expected.
"""
