"""From text cells to ids, lengths and exact instants."""
