"""Made-up but valid P1 telegrams, and a pseudo-terminal to send them through."""

import os
import tty
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

NOON = datetime(2025, 1, 15, 11, tzinfo=UTC)


def crc16(data):
    """CRC-16/ARC, bit by bit as it is defined."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


def frame(*lines, header="/GPY5 TEST-METER", checksum=True):
    body = "\r\n".join([header, "", *lines, "!"]).encode("latin-1")
    return body + (b"%04X\r\n" % crc16(body) if checksum else b"\r\n")


def telegram(import_kwh=1000.0, export_kwh=0.0, power_kw=0.5, time=NOON, *, version=5):
    """As a Dutch meter sends it. `time` has a zone; before version 4 it is not sent."""
    local = time.astimezone(ZoneInfo("Europe/Amsterdam"))
    stamp = f"{local:%y%m%d%H%M%S}{'S' if local.dst() else 'W'}"
    night_kwh = import_kwh // 3
    return frame(
        *([f"1-3:0.2.8({version}0)", f"0-0:1.0.0({stamp})"] if version >= 4 else []),
        "0-0:96.1.1(54455354)",
        f"1-0:1.8.1({night_kwh:010.3f}*kWh)",
        f"1-0:1.8.2({import_kwh - night_kwh:010.3f}*kWh)",
        "1-0:2.8.1(000000.000*kWh)",
        f"1-0:2.8.2({export_kwh:010.3f}*kWh)",
        "0-0:96.14.0(0002)",
        f"1-0:1.7.0({max(0, power_kw):06.3f}*kW)",
        f"1-0:2.7.0({max(0, -power_kw):06.3f}*kW)",
        checksum=version >= 4,
    )


def with_even_parity(data):
    """Seven data bits and even parity, as a port set to eight data bits receives them."""
    return bytes(byte | (byte.bit_count() % 2) << 7 for byte in data)


class Cable:
    """A serial port at `path` that can be unplugged, and plugged in again under the same name."""

    def __init__(self, path):
        self.path = path
        self.meter_end = None

    def plug(self):
        self.meter_end, self.home_end = os.openpty()
        tty.setraw(self.home_end)
        os.set_blocking(self.meter_end, False)
        self.path.symlink_to(os.ttyname(self.home_end))

    def unplug(self):
        if self.meter_end is not None:
            self.path.unlink()
            os.close(self.meter_end)
            os.close(self.home_end)
            self.meter_end = None

    def send(self, data):
        """Like a real line, it loses what nobody reads."""
        with suppress(BlockingIOError):
            os.write(self.meter_end, data)

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *_):
        self.unplug()
