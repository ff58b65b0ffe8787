"""Positions with one fix in each row, in any order: GPS logs, and SUMO's tables. Read in this order:

1. `log`: from the user's files to the fixes in time order.
2. `header`, `columns`, `times`: which column means what, and how times are written.
3. `rows`: from rows to `fixes`. `gpx` and `fcd_rows` make rows of XML, and `persons` finds SUMO's persons.
   `quality` and `strays` find the fixes that are not to be believed.
4. `sampling`: whether all vehicles report at common steps, and else for how long a fix holds.
5. `holding`: from fixes at the vehicles' own times to events.
"""
