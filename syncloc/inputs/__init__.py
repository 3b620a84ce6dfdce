"""What users bring, in the order in which it is read.

1. `streams/`: a port, a socket or a broker gives lines as they arrive.
2. `tables/` and `devices/`: files, lines and objects in memory become blocks of text cells.
3. `recordings/`: `Reader` turns those into checked measurements, which `track` takes as they come.
4. `replay/`: for `solve`, a whole recording becomes a network.
"""
