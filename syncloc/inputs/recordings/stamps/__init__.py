"""Time stamps: their columns, the counters that made them, and those counters' wraps."""
