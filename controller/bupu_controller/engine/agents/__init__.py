"""What follows from agents' answers and heartbeats, with acknowledgements. See docs/acknowledgements.md.

1. `known`: all that is stored of them. It holds `liveness` (who is silent) and `failures` (what to avoid).
2. `answers`: take an answer or a heartbeat.
3. `repair`: as a window closes, take chains off the places where they have failed.
4. `flights`: note the starts that a window commands, tell agents when old copies may stop, and limit optional moves.
5. `report`: what operators see.
"""
