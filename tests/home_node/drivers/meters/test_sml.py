from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from home_node.drivers.meters.decoders import sml_decoder
from home_node.drivers.meters.reading import Fault, MeterReading

pytest.importorskip("smllib")

ESCAPE = b"\x1b" * 4
WATT, WATT_HOUR = 27, 30


def crc_ccitt(data, crc):
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8408 if crc & 1 else 0)
    return crc


def frame(*entries, kermit=False):
    payload = b"".join(entries).replace(ESCAPE, ESCAPE * 2) + b"\0"
    padding = -len(payload) % 4
    data = ESCAPE + b"\1" * 4 + payload + bytes(padding) + ESCAPE + bytes([0x1A, padding])
    if kermit:
        return data + crc_ccitt(data, 0).to_bytes(2)
    return data + (crc_ccitt(data, 0xFFFF) ^ 0xFFFF).to_bytes(2, "little")


def entry(code, value, unit, scaler=0, status=None, time=b"\1", size=8):
    name = b"\x77\x07\x01\x00" + bytes(map(int, code.split("."))) + b"\xff"
    flags = b"\1" if status is None else b"\x65" + status.to_bytes(4)
    number = bytes([0x51 + size]) + value.to_bytes(size, signed=True)
    return name + flags + time + bytes([0x62, unit, 0x52, scaler % 256]) + number + b"\1"


ENTRIES = entry("1.8.0", 123456, WATT_HOUR, -1), entry("16.7.0", -25050, WATT, -2)
GOOD, READING = frame(*ENTRIES), MeterReading(12.3456, None, -0.2505)


def decode(data):
    return sml_decoder().feed(data)


def test_scaling_and_both_checksums():
    assert decode(GOOD + frame(*ENTRIES, kermit=True)) == [READING] * 2


def test_tariffs_are_summed_and_a_wall_clock_is_read():
    clock = b"\x72\x62\x02\x65" + (1_700_000_000).to_bytes(4)
    data = frame(entry("1.8.1", 2, WATT_HOUR, 3, time=clock), entry("1.8.2", 500, WATT_HOUR))
    assert decode(data) == [
        MeterReading(2.5, meter_time=datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC))
    ]


def test_an_escape_in_the_data_is_no_end():
    value = int.from_bytes(ESCAPE + b"\x1a")
    assert decode(frame(entry("1.8.0", value, WATT_HOUR))) == [MeterReading(value / 1000)]


def test_an_entry_without_a_value_spoils_nothing():
    assert decode(frame(b"\x77\x07\x01\x00\x02\x08\x00\xff" + b"\1" * 6, *ENTRIES)) == [READING]


@pytest.mark.parametrize(("status", "sign"), [(0x182, 1), (0x1A2, -1), (0x1C0904, -1), (None, 1)])
def test_absolute_power_takes_its_sign_from_the_status(status, sign):
    data = frame(entry("1.8.0", 1, WATT_HOUR, status=status), entry("15.7.0", 400, WATT))
    assert decode(data)[0].power_kw == sign * 0.4


@pytest.mark.parametrize(
    ("serial", "status", "power_kw"),
    [(42_000_001, 0x104, 0.45536), (42_000_001, 0x904, -0.2), (61_000_001, 0x104, -0.2)],
)
def test_early_dzg_meters_overflow_two_bytes(serial, status, power_kw):
    data = frame(
        b"\x0b\x0a\x01DZG\x00" + serial.to_bytes(4),
        entry("1.8.0", 1, WATT_HOUR, status=status),
        entry("16.7.0", -20000, WATT, -2, size=2),
    )
    assert decode(data)[0].power_kw == power_kw


def test_damage_costs_only_its_own_frame():
    endless_list = frame(ENTRIES[0][:8] + b"\xff" * 9 + b"\x0f")
    stream = GOOD[9:] + GOOD[:30] + GOOD + GOOD.replace(b"\xe2", b"\xe3") + endless_list + GOOD
    faults = [Fault.BAD_CHECKSUM, Fault.MALFORMED]
    assert decode(stream) == [Fault.PARTIAL_FRAME, READING, *faults, READING]


@settings(max_examples=200)
@given(st.integers(8, 30), st.binary(max_size=12), st.integers(1, 50))
def test_nonsense_under_a_sound_checksum_never_raises(at, nonsense, size):
    stream = frame(ENTRIES[0][:at] + nonsense + ENTRIES[0][at:]) + GOOD
    decoder = sml_decoder()
    found = [e for at in range(0, len(stream), size) for e in decoder.feed(stream[at : at + size])]
    assert found[-1] == READING
    assert len(found) >= 2
