"""Many runs at once: sweeps, and the studies of the source papers."""
