"""The radio, which alone holds the truth: clocks, paths, noise and faults."""
