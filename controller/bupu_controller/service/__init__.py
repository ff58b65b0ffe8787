"""The engine as a service. Read from the outside in:

1. `controller`: one process and its regions. `compiling` prepares the kernels at its start.
2. `supervisor`: restarts a region after a failure. `readiness` says whether its windows can commit.
3. `region_loop`: restores a region, then reads and commits. `window_timeout` closes windows on a quiet feed.
4. `pipeline`: turns records into transactions, through the engine. `stopwatch` times it.
5. `committer`: commits them in order. `agents_watch` times the agents' answers.
6. `kafka`: what is read from and written to Kafka.
7. `status`, `web`: what is known of a region from outside, and the HTTP side that shows it.
"""
