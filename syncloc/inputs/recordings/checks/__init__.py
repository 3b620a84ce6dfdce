"""Rows that are set aside, and units that the rows refute."""
