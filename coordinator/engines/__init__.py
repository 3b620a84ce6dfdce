"""The two ways to play a network's rounds: in one batch of arrays, or as processes."""
