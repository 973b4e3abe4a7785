"""Where a PMU or a concentrator is reached."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from gridtwin.errors import InputError

LISTEN = "udp-listen"
_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713, LISTEN: 4713}
_FORMS = "Write tcp://HOST:PORT?id=N, udp://HOST:PORT?id=N or udp-listen://HOST:PORT."


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    stream_id: int = 1
    """The IDCODE of commands. Devices ignore those that carry another than their own."""
    local_port: int = 0
    """For a UDP device that sends to a fixed port, instead of back to where commands came from."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def is_address(text: object) -> bool:
    return "://" in str(text)


def parse_address(text: str) -> Address:
    try:
        parts = urlsplit(text.strip())
        port, query = parts.port, parse_qsl(parts.query, keep_blank_values=True)
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError as error:
        raise InputError(f"{text!r} is not an address: {error}. {_FORMS}") from error
    if parts.scheme not in _DEFAULT_PORTS or not host or parts.path.strip("/") or parts.username:
        raise InputError(f"{text!r} is not an address. {_FORMS}")
    options = {"id": 1} | ({"local_port": 0} if parts.scheme == "udp" else {})
    for name, value in query:
        if name not in options:
            raise InputError(f"{text!r} has the option {name!r}. It may have {', '.join(options)}.")
        if not (value.isdecimal() and len(value) < 6 and int(value) <= 0xFFFF):
            raise InputError(f"In {text!r}, {name} must be a number from 0 to 65535.")
        options[name] = int(value)
    port = _DEFAULT_PORTS[parts.scheme] if port is None else port
    return Address(parts.scheme, host, port, options["id"], options.get("local_port", 0))


def parse_listener(where: str) -> Address:
    try:
        return parse_address(f"tcp://{'127.0.0.1:' if where.isdecimal() else ''}{where}")
    except InputError as error:
        raise InputError(f"Cannot serve on {where!r}. Give PORT or HOST:PORT.") from error
