import selectors
import socket

import pytest

from gridtwin.transport.broker import client_options
from gridtwin.transport.settings import KafkaSettings


@pytest.fixture
def selector():
    with client_options(KafkaSettings())["selector"]() as made:
        yield made


def test_an_unknown_socket_is_not_asked_for_its_addresses(selector):
    class Nameless(socket.socket):
        def getsockname(self):
            pytest.fail("The selector asked.")

    with Nameless() as unknown, pytest.raises(KeyError):
        selector.get_key(unknown)


def test_a_socket_is_found_whether_open_or_closed(selector):
    with socket.socket() as known:
        key = selector.register(known, selectors.EVENT_READ)
        assert selector.get_key(known) == key
    assert selector.get_key(known) == key
