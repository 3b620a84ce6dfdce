"""A node process in a continuous run: it beacons once a period, and waits for nobody."""
