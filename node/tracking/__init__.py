"""The filter that follows moving nodes and drifting clocks, for running nodes and for `track`."""
