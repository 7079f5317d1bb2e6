"""The bridge from an MQTT broker to the readings topics."""
