"""What runs for each vehicle, when a start takes time. See docs/availability.md.

1. `life_cycle`: the owner of the copies, with their roles and states.
2. `violations`: the time in which no ready copy meets its vehicle's target.
3. `follow`: what a deployment, a migration or a standby's takeover does to the copies.
4. `standbys`: start, keep and drop standbys as the policy wishes, in the room that main chains leave.
"""
