"""A window's rows, of every kind, as the tracker's observations."""
