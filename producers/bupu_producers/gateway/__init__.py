"""From a live source to a safe feed. Read in this order:

1. `polling`, `subscribing`, `listening`: the three ways in. Each hands its messages to the `intake`.
2. `reader`: a message's reports, by a mapping (`formats`, `paths`, `decoding`). `format_check` and
   `hints` help with a mapping that fails.
3. `identities`: whose report each is. `duplicates` settles an id that a list has twice.
4. `presence`: who is at which PoA, and the events that say so. `cells` and `positions` find the PoA;
   `freshness` and `borders` doubt a report; `liveness` times the hold; `forecasting` looks ahead.
5. `sender`: events, repeated arrivals and ticks to Kafka, on the `clock` and under a name from `naming`.
   `recovery` reads them back at a restart.
6. `counts`: what became of each message and report, for `metrics` and the `dry_run`.
"""
