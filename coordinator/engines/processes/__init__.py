"""The processes engine: every node is a process, and frames are UDP datagrams."""
