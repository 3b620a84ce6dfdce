"""What a result says about its own quality, without the truth. Start at `diagnose.py`."""
