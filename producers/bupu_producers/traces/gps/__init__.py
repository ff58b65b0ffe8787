"""Positions with one fix in each row, in any order: GPS logs, and SUMO's tables. Read in this order:

1. `log`: from the user's files to the fixes in time order.
2. `opening`: from one file to rows. `gpx`, `fcd_rows` and `movements` make rows of what is no table.
3. `header`, `layouts`, `columns`, `choice`, `times`: which column means what, and how times are written.
4. `rows`: from rows to `fixes`. `persons` finds SUMO's persons, and `summer_time` mends a repeated hour.
   `quality` and `strays` find the fixes that are not to be believed.
5. `sampling`: whether all vehicles report at common steps, and else for how long a fix holds.
6. `holding`: from fixes at the vehicles' own times to events.

`detection` tells a log from a list of sites.
"""
