"""A node that runs for ever, without any I/O: one broadcast in each period."""
