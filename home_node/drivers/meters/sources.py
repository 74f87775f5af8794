"""From a `[meter]` table to a meter."""

import asyncio
import sys
import time
from functools import partial
from pathlib import Path

from home_node.drivers.meters.capture import Capture, ReplayMeter
from home_node.drivers.meters.decoders import p1_decoder, read_key, sml_decoder
from home_node.drivers.meters.mqtt import MqttMeter
from home_node.drivers.meters.port import PortMeter
from home_node.drivers.meters.reading import Clock, Meter, Sleep
from home_node.drivers.meters.settings import (
    MeterSettings,
    MqttSettings,
    ReplaySettings,
    SmlSettings,
)
from protocol.common.errors import InputError


def open_meter(
    settings: MeterSettings,
    *,
    folder: Path = Path(),
    sleep: Sleep = asyncio.sleep,
    clock: Clock = time.monotonic,
) -> Meter:
    """Make a meter, and check the files and libraries that it needs.

    No port is opened until its `readings` are asked for.

    Args:
        settings: The meter's settings, of any kind.
        folder: The folder that relative paths in the settings start from.
        sleep: An async function that waits for a number of seconds. It paces replays and retries.
        clock: A function that gives monotonic seconds, by which a total's rise is judged.

    Returns:
        The meter. For `kind = "mqtt"` it is an `MqttMeter`, which must be fed its messages.

    Raises:
        InputError: A file or a library is missing or unusable.
    """
    if isinstance(settings, MqttSettings):
        return MqttMeter(settings, clock=clock)
    if isinstance(settings, ReplaySettings):
        capture = Capture(folder / settings.file, settings.timezone)
        return ReplayMeter(
            capture, max_kw=settings.max_kw, interval_seconds=settings.interval_seconds, sleep=sleep
        )
    if settings.device and sys.platform == "win32":
        raise InputError("serial meters need Linux or macOS; use a TCP gateway with host and port")
    if isinstance(settings, SmlSettings):
        return PortMeter(settings, sml_decoder, sleep=sleep, clock=clock)
    key = read_key(folder / settings.key_file) if settings.key_file else None
    return PortMeter(
        settings, partial(p1_decoder, settings.timezone, key), sleep=sleep, clock=clock
    )
