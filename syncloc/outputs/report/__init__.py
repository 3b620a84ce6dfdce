"""A run, or a comparison of runs, as one HTML page or one picture."""
