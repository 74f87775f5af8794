"""The WebSocket server that chargers connect to, with HTTP Basic authentication."""

import asyncio
import base64
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from home_node.drivers.ocpp.session import ChargerSession, ChargingSite
from home_node.drivers.switches.ocpp_charger import OCPP_TOPICS, CurrentLimit, Ocpp
from protocol.node import Packet

_MAX_MESSAGE_BYTES = 262_144
_log = logging.getLogger("gridparley.ocpp")
_library_log = logging.getLogger("gridparley.ocpp.library")


class CentralSystem:
    """Admits the chargers of the given switches. All methods are for the event loop's thread.

    `admits` is given a peer's address and the password that it presents.
    """

    def __init__(
        self, switches: Iterable[Ocpp], site: ChargingSite, admits: Callable[[str, bytes], bool]
    ) -> None:
        self._site, self._admits = site, admits
        self._connectors: dict[str, dict[int, Ocpp]] = {}
        for switch in switches:
            self._connectors.setdefault(switch.charger, {})[switch.connector] = switch
        self._sessions: dict[str, tuple[ChargerSession, ServerConnection]] = {}
        self._last_refusal = ""

    @asynccontextmanager
    async def serving(
        self, listening: socket.socket, tls: ssl.SSLContext | None = None
    ) -> AsyncIterator[None]:
        """Take chargers' connections on a listening socket, for the length of the block."""
        async with serve(
            self._attend,
            sock=listening,
            ssl=tls,
            subprotocols=[Subprotocol("ocpp1.6")],
            process_request=self._check,
            compression=None,
            max_size=_MAX_MESSAGE_BYTES,
            ping_interval=60,
            ping_timeout=60,
            close_timeout=1,
            server_header=None,
            logger=_library_log,
        ):
            yield

    def take(self, packet: Packet) -> bool:
        """Pass on a limit from the home's core. The result is False for any other packet."""
        if not packet.topic.startswith(OCPP_TOPICS):
            return False
        _, charger, connector, _ = packet.topic.split("/")
        if charger in self._sessions:
            self._sessions[charger][0].set_limit(
                int(connector), CurrentLimit.decode(packet.payload)
            )
        return True

    def _check(self, connection: ServerConnection, request: Request) -> Response | None:
        name, address = _identity(request), connection.remote_address[0]
        status = HTTPStatus.UNAUTHORIZED
        if name not in self._connectors:
            status, cause = HTTPStatus.NOT_FOUND, "no switch has that name as its `charger`"
        elif not self._admits(address, _password(request, name)):
            cause = "its user name is not its identity, or its password is missing or wrong"
        elif "ocpp1.6" not in ",".join(request.headers.get_all("Sec-WebSocket-Protocol")):
            status, cause = HTTPStatus.BAD_REQUEST, "it does not offer OCPP 1.6J"
        else:
            return None
        refusal = f"refused the charger {name[:64]!r} at {address}: {cause}"
        if refusal != self._last_refusal:  # chargers try again every few seconds
            _log.warning("%s", refusal)
        self._last_refusal = refusal
        response = connection.respond(status, f"{status.phrase}\n")
        if status is HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="gridparley"'
        return response

    async def _attend(self, connection: ServerConnection) -> None:
        assert connection.request is not None
        name = _identity(connection.request)
        session = ChargerSession(name, connection, self._connectors[name], self._site)
        if name in self._sessions:  # it has restarted, and left its old connection half open
            self._sessions[name][1].transport.abort()
        self._sessions[name] = session, connection
        _log.info("charger %s is connected", name)
        attending = asyncio.create_task(session.attend())
        try:
            async for message in connection:
                # The library does not expect every shape of JSON, and a charger may send any.
                with suppress(TypeError, ValueError, AttributeError, RecursionError):
                    await session.route_message(message)
        except ConnectionClosed:
            pass
        finally:
            attending.cancel()
            if self._sessions.get(name) == (session, connection):
                del self._sessions[name]
                session.announce(online=False)
                _log.info("charger %s is disconnected", name)
            await asyncio.gather(attending, return_exceptions=True)


def _identity(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _password(request: Request, name: str) -> bytes:
    """OCPP's user name is the identity. The password is bytes, and need not be text."""
    scheme, _, encoded = "".join(request.headers.get_all("Authorization")[:1]).partition(" ")
    with suppress(ValueError):
        user, _, password = base64.b64decode(encoded).partition(b":")
        if scheme.lower() == "basic" and user == name.encode():
            return password
    return b""
