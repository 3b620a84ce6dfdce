"""What a node does in each round, without any I/O: as arrays, as frames, as a state machine."""
