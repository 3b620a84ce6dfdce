"""A node process that never ends: it beacons once a period, and waits for nobody."""
