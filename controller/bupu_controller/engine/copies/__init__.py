"""What runs for a vehicle beside its main chain, when a start takes time. See docs/availability.md.

1. `table`: each vehicle's old copy and standbys.
2. `violations`: the time in which no ready copy meets its target.
3. `starts`: what a deployment, a migration or a standby's takeover does to the copies.
4. `standbys`: start, keep and drop standbys as the policy wishes, in the room that main chains leave.
"""
