"""Bring what runs into line with the wanted copies, for many chains at once. Read in this order:

1. `chain`: a record for each copy of a chain. A later command replaces what an earlier one asked.
2. `compare`: from those records and what runs, what to start, resize and stop.
3. `agent`: workers that each take a chain, and carry out one step of that. `queue` hands them the chains.
4. `program_agent`: those steps through a user's program. `program_commands` chooses the command for a copy, and `site`
   runs it and notes what then runs. `bupu_agents.kubernetes` makes the steps with pods.
5. `checks`: correct those notes by a list of what runs.
6. `in_order_agent`: when the program is to get every command as it is.
"""
