import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.addresses import Address, parse_address
from protocol.errors import InputError


@given(st.ip_addresses().map(str) | st.just("localhost"), st.integers(0, 65_535))
def test_addresses_read_back(host, port):
    assert parse_address(str(Address(host, port)), 1) == (host, port)
    assert parse_address(host, port) == (host, port)


@pytest.mark.parametrize("text", ["", ":80", "host:", "host:65536", "host:x", "[::1", "http://h:1"])
def test_bad_addresses_are_refused(text):
    with pytest.raises(InputError, match="not an address"):
        parse_address(text, 1)
