from infra.servers import free_port


def test_no_port_is_given_to_two_servers():
    # Left to itself, the system repeats a port several times in so many draws.
    assert len({free_port() for _ in range(1000)}) == 1000
