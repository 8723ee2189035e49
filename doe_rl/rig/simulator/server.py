"""The simulated machine's TCP port. It listens on 127.0.0.1 only, and serves the client that connected last."""

import select
import socket

from doe_rl.rig.simulator.instrument import Instrument
from doe_rl.support.errors import UserError

_LONGEST_MESSAGE = 65536


class Server:
    def __init__(self, instrument: Instrument, port: int) -> None:
        self.instrument, self._buffer = instrument, b""
        self._client: socket.socket | None = None
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise UserError(f"Cannot listen on 127.0.0.1:{port} ({error.strerror}). Choose another --port.") from None
        self.resource = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"

    def serve(self, timeout: float) -> bool:
        """Handle what arrives within `timeout` seconds, and say whether anything did."""
        ready = select.select([self._listener, *filter(None, [self._client])], [], [], timeout)[0]
        if self._client in ready:  # what the last client sent comes before the next client
            try:
                self._converse(self._client)
            except OSError:
                self._hang_up()
        elif ready:
            self._hang_up()
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.settimeout(5.0)
        return bool(ready)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _converse(self, client: socket.socket) -> None:
        received = client.recv(4096)
        if not received or len(self._buffer) > _LONGEST_MESSAGE:
            raise ConnectionError
        if hasattr(socket, "TCP_QUICKACK"):  # or a client waits 40 ms after each command that has no reply
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        *messages, self._buffer = (self._buffer + received).split(self.instrument.terminator)
        for message in messages:
            client.sendall(self.instrument.receive(message))

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client, self._buffer = None, b""
