"""Work on many chains at once. Read in this order:

1. `chain`: what the commands so far ask of each copy of a chain. A later command replaces what an earlier one asked.
2. `agent`: workers that each take a chain, and bring it one step nearer to that. `queue` hands them the chains.
3. `program_agent`: those steps through a user's program, which gets the `program_commands`.
   `bupu_agents.kubernetes` makes them with pods.
4. `checking_agent`: that agent, which also compares its records with a list of what runs.
5. `in_order_agent`: the same, when the program is to get every command as it is.
"""
