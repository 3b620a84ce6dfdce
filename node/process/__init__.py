"""A node as a process: its sockets, its real clock, and its line to the coordinator."""
