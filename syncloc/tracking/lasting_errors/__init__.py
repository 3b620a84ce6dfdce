"""Errors that no number of repeats averages out: a common delay and scale, and links' offsets."""
