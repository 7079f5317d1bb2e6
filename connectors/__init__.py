"""Ways in and out: files, MQTT, HTTP and the live page, simulators."""
