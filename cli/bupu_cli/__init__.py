"""The `bupu` command. Heavy libraries are imported only by the commands that need them. Read in this order:

1. `main`, `parser`, `flags`: from the command line to one of the `commands`.
2. `inputs`, `output`, `api_client`, `long_running`, `feed_notes`, `previews`: what commands share.
3. `live_source`: the gateway that some flags name. `overwriting` keeps an output from replacing an input.
4. `embedded_broker`, `demo_summary`: parts of the demo. `doctor` has the checks of `bupu doctor`.
"""
