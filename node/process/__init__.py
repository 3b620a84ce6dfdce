"""A node as a process: its sockets, its real clock, and its connection to the coordinator."""
