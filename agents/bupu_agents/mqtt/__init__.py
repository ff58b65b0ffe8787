"""Commands over MQTT: the `bridge` publishes them, and the `follower` receives them. Both connect by `settings`."""
