"""From a table to blocks of checked measurements. Start at `reader.py`."""
