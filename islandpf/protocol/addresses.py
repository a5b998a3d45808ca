"""TCP addresses."""

import ipaddress
import re
import socket
from typing import NamedTuple

from islandpf import defaults
from islandpf.errors import InputError

_FORM = re.compile(r"(?:tcp://)?(?P<host>\*|[A-Za-z0-9_][\w.-]*)(?::(?P<port>\*|[0-9]{1,5}))?/?", re.ASCII)


class Address(NamedTuple):
    """A name or IPv4 address, and a port. Port 0 asks for any free one."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        found = _FORM.fullmatch(text)
        port = int((found["port"] or "5555").replace("*", "0")) if found else -1
        if not found or port > 65535:
            raise InputError(f"{text!r} is not an address; write it as tcp://HOST:PORT, such as {defaults.ADDRESS}")
        return cls(found["host"].replace("*", "0.0.0.0"), port)

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port or '*'}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def resolved(self) -> "Address":
        """With a numeric host, as binding needs."""
        try:
            return self._replace(host=socket.gethostbyname(self.host))
        except (OSError, UnicodeError):
            raise InputError(f"the host {self.host!r} is unknown; check its spelling") from None

    def own_host(self) -> str:
        """The address of this machine on the way to that one. Connecting a UDP socket sends nothing."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.connect(self.resolved())
            except OSError as fault:
                raise InputError(f"there is no route to {self.host} ({fault.strerror}); check the network") from None
            return str(probe.getsockname()[0])
