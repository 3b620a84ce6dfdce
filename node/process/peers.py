"""Where the other nodes are reached: as the coordinator says, or as their frames show."""

import contextlib
from collections.abc import Iterable

from protocol.addresses import Address


class Peers:
    def __init__(self, family: int) -> None:
        self.addresses: dict[int, Address] = {}  # numeric, by node number
        self._family = family
        self._told: dict[int, Address] = {}

    def tell(self, addresses: Iterable[tuple[int, str, int]]) -> None:
        """An address that is only repeated does not replace one that was learnt since."""
        for number, host, port in addresses:
            told = Address(host, port)
            if told != self._told.get(number):
                with contextlib.suppress(OSError):  # out of reach, like a dead neighbour
                    self.addresses[number] = told.resolved(self._family)
                    self._told[number] = told

    def learn(self, number: int, source: Address) -> None:
        """From a frame that is authentic and new.

        A node that moves keeps its port. Any other port is that of a relay or a NAT on the way,
        where the advertised address is still the one to use.
        """
        known = self.addresses.get(number)
        if known is None or known.port == source.port:
            self.addresses[number] = source
