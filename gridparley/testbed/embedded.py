"""The broker that needs no set-up: amqtt, on a free port of the loopback interface."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.broker import Broker

# It logs each client that leaves as an error.
logging.getLogger("amqtt").setLevel(logging.CRITICAL)
logging.getLogger("transitions").setLevel(logging.CRITICAL)
_PATIENCE_S = 1.0


class _Broker(Broker):  # type: ignore[misc]
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._connections: dict[Any, asyncio.StreamWriter] = {}  # by the task that serves each

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        self._connections[asyncio.current_task()] = writer
        try:
            await super().stream_connected(reader, writer, listener_name)
        finally:
            del self._connections[asyncio.current_task()]

    async def stop(self) -> None:
        """amqtt's shutdown can wait for ever on a client that is just leaving, so all go first."""
        for server in self._servers.values():
            server.instance.close()
        for writer in self._connections.values():
            writer.transport.abort()
        if self._connections:
            await asyncio.wait(list(self._connections), timeout=_PATIENCE_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                await self.shutdown()

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: object
    ) -> None:
        # amqtt 0.12 replays everyone's subscriptions to each new client. That takes cubic time,
        # and drops the client if another subscribes meanwhile.
        if any(holder is session for holder, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[str]:
    """Yields the broker's URL."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{port or probe.getsockname()[1]}"
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        await broker.stop()
