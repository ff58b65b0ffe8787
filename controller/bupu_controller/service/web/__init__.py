"""The read-only HTTP side. `server` has the routes, and serves:

1. `metrics`: Prometheus metrics.
2. `api`: JSON answers, from the engine and from the recent windows in `history` and `availability`.
3. `page/`: the live page, which starts in `main.js`.

`access` says who may see the last two. `forwarding` asks the instance that runs a region, if that is another.
"""
