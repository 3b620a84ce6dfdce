"""Live inputs: serial ports, UDP, TCP and MQTT, each as batches of lines."""
