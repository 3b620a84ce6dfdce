"""From a whole recording to a network for `solve`. Start at `network.py`."""
