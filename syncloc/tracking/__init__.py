"""Moving nodes and drifting clocks, followed causally through a recording or a live stream."""
