"""What users take away: run folders, reports, the live map and MQTT messages."""
