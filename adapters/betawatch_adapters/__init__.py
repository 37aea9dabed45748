"""The outside world: MQTT, the embedded broker, payloads and files."""
