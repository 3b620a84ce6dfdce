"""From a scenario and a seed to a network, with the truth that its nodes are not told."""
