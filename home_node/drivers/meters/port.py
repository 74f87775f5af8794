"""A meter on a serial port or behind a TCP gateway, reopened whenever it is lost."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager

from home_node.drivers.meters.framing import WITHOUT_PARITY
from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import Clock, Decoder, Fault, MeterReading, Sleep
from home_node.drivers.meters.settings import P1Settings, PortSettings

FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 1.0, 60.0
FAST_BAUD, SLOW_BAUD = 115_200, 9600  # DSMR 4 and 5; DSMR 2 and 3, and SML

log = logging.getLogger("gridparley.meter")


class PortMeter:
    """A meter on a serial port or a TCP connection. It retries with a growing pause."""

    def __init__(
        self,
        settings: PortSettings,
        new_decoder: Callable[[], Decoder],
        *,
        sleep: Sleep,
        clock: Clock,
    ) -> None:
        self._settings, self._new_decoder = settings, new_decoder
        self._sleep, self._clock = sleep, clock
        self._guard = Guard(settings.max_kw)
        self.faults = self._guard.faults
        usual = [FAST_BAUD, SLOW_BAUD] if isinstance(settings, P1Settings) else [SLOW_BAUD]
        self._bauds = deque([settings.baud] if settings.baud else usual)
        self._name = settings.device or f"{settings.host} port {settings.port}"
        self._complaint = ""
        new_decoder()  # a missing library is reported now

    async def readings(self) -> AsyncGenerator[MeterReading, None]:
        """Yield readings for ever. Close the generator, or cancel its task, to free the port."""
        retry_seconds = FIRST_RETRY_SECONDS
        while True:
            heard = False
            try:
                async with self._open() as stream, aclosing(self._listen(stream)) as readings:
                    async for reading in readings:
                        if not heard:
                            log.info("meter at %s: receiving", self._name)
                        heard, self._complaint, retry_seconds = True, "", FIRST_RETRY_SECONDS
                        yield reading
            except TimeoutError:
                self._complain(Fault.SILENCE, "no sound frame; check the cable, speed and key")
                if not heard:
                    self._bauds.rotate()
            except (OSError, ValueError) as error:
                self._complain(Fault.DISCONNECTED, str(error))
            await self._sleep(retry_seconds)
            retry_seconds = min(2 * retry_seconds, LAST_RETRY_SECONDS)

    async def _listen(self, stream: asyncio.StreamReader) -> AsyncGenerator[MeterReading, None]:
        decoder, now = self._new_decoder(), asyncio.get_running_loop().time
        seven_bits = self._has_seven_bits()
        last_frame = now()
        while True:
            async with asyncio.timeout_at(last_frame + self._settings.silence_seconds):
                data = await stream.read(4096)
            if not data:
                raise ConnectionError("the other end closed the connection")
            events = decoder.feed(data.translate(WITHOUT_PARITY) if seven_bits else data)
            for reading in self._guard.sift(events, self._clock()):
                yield reading
            if any(isinstance(event, MeterReading) for event in events):
                last_frame = now()

    def _has_seven_bits(self) -> bool:
        """Slow P1 is 7E1, which is as long as 8N1: so any adapter can read it."""
        settings = self._settings
        is_plain_p1 = isinstance(settings, P1Settings) and settings.key_file is None
        return is_plain_p1 and self._bauds[0] <= SLOW_BAUD

    @asynccontextmanager
    async def _open(self) -> AsyncIterator[asyncio.StreamReader]:
        loop, settings = asyncio.get_running_loop(), self._settings
        stream = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(stream)
        transport: asyncio.BaseTransport
        if settings.host and settings.port:
            async with asyncio.timeout(settings.silence_seconds):
                transport, _ = await loop.create_connection(
                    lambda: protocol, settings.host, settings.port
                )
        else:
            import serial

            # Exclusive, because two readers of one port each get half of every frame.
            port = serial.Serial(settings.device, self._bauds[0], exclusive=True)
            transport, _ = await loop.connect_read_pipe(lambda: protocol, port)
        try:
            yield stream
        finally:
            transport.close()
            await asyncio.sleep(0)  # the transport lets go on the loop's next turn

    def _complain(self, fault: Fault, cause: str) -> None:
        self.faults[fault] += 1
        if cause != self._complaint:  # once for each outage, to spare an SD card
            log.warning("meter at %s: %s; retrying", self._name, cause)
        self._complaint = cause
