"""What follows from agents' answers and heartbeats, with acknowledgements. See docs/agents.md.

1. `known`: all that is stored of them: their `roster`, `liveness` (who is silent), `failures` (what to avoid) and
   `resizes`.
2. `answers`: take an answer or a heartbeat. `timeouts`: what follows when none comes. `unwatched`: a death that is
   found out late.
3. `repair`: as a window closes, take chains off the places where they have failed, and onto copies that serve.
4. `flights`: follow the starts and stops that a window commands, and limit them.
5. `report`: what operators see.
"""
