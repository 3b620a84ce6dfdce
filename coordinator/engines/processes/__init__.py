"""The processes engine: every node is a process, and frames are UDP datagrams.

`launcher` starts the nodes itself, and `remote` waits for nodes that others start. Both then call
the `controller`, whose `server` answers the nodes' messages. The server keeps the nodes in a
`roster`, and gives their reports to a `collector`.
"""
