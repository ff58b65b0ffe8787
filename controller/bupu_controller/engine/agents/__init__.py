"""What follows from agents' answers and heartbeats, with acknowledgements. See docs/acknowledgements.md.

1. `known`: all that is stored of them: their `roster`, `liveness` (who is silent), `failures` (what to avoid) and
   `resizes`.
2. `answers`: take an answer or a heartbeat. `timeouts`: what follows when none comes. `unwatched`: a death that is
   found out late.
3. `repair`: as a window closes, take chains off the places where they have failed.
4. `keep`: before and after the policy, see that no working copy is given up.
5. `stops`, `flights`: follow the stops and starts that a window commands, and limit them.
6. `report`: what operators see.
"""
