import random
import tracemalloc
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from dsmr_parser import telegram_specifications
from dsmr_parser.parsers import TelegramParser
from hypothesis import given, settings
from hypothesis import strategies as st

from home_node.drivers.meters.decoders import p1_decoder
from home_node.drivers.meters.reading import Fault, MeterReading
from tests.support.p1 import NOON, frame, telegram

GOOD, READING = telegram(1234.567, 8.9, -1.5), MeterReading(1234.567, 8.9, -1.5, NOON)
KEY = bytes(range(16))


def decode(data, **options):
    return p1_decoder(**options).feed(data)


def test_the_made_up_telegram_satisfies_dsmr_parsers_own_specification():
    parsed = TelegramParser(telegram_specifications.V5).parse(GOOD.decode(), throw_ex=True)
    assert float(parsed.CURRENT_ELECTRICITY_DELIVERY.value) == 1.5
    assert parsed.P1_MESSAGE_TIMESTAMP.value == NOON
    assert decode(GOOD) == [READING]


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        pytest.param("1-0:1.8.0(00000012.500*kWh) 1-0:3.8.0(7*kVArh)", (12.5, None, None), id="SE"),
        pytest.param("1-0:1.8.0(3000*Wh) 1-0:1.8.1(1000*Wh) 1-0:1.7.0(250*W)", (3, None, 0.25)),
        pytest.param("1-0:2.8.1(0.1*kWh) 1-0:2.8.2(0.2*kWh) 1-0:2.8.4(1*kWh)", (None, 1.3, None)),
        pytest.param("1-0:1.8.0(5*kWh) 0-0:98.1.0(250101000000W)(4*kWh)", (5, None, None), id="HU"),
        pytest.param("1-0:1.8.0*255(7.12345678*kWh) 1-0:1.8.0*01(6*kWh)", (7.12345678, None, None)),
        pytest.param("1-0:16.7.0*255(-000458.25*W)", (None, None, -0.45825), id="signed"),
        pytest.param("1.8.0(0042.5) 1.7.0(+01.2) 2.7.0()", (42.5, None, 1.2), id="bare"),
        pytest.param("1-0:21.7.0(1*kW) 1-0:42.7.0(3*kW) 1-0:61.7.0(0.5*kW)", (None, None, -1.5)),
        pytest.param("0-1:24.2.1(250101000000W)(5.0*m3) 0-1:1.8.0(9*kWh)", (None,) * 3, id="gas"),
    ],
)
@pytest.mark.parametrize("checksum", [True, False])
def test_dialects(lines, values, checksum):
    assert decode(frame(*lines.split(), checksum=checksum)) == [MeterReading(*values)]


def test_an_odd_register_under_a_sound_checksum_is_passed_over():
    assert decode(frame("1-0:21.7.0(1*kVA)", "1-0:1.8.0(2*kWh)(250101)")) == [MeterReading(2)]


def test_a_text_message_does_not_upset_the_framing():
    data = frame("0-0:96.13.0(on/off at 5! \xff\xff)", "1-0:1.7.0(1*kW)")
    assert decode(data) == [MeterReading(power_kw=1)]


@pytest.mark.parametrize(
    ("stamp", "zone", "utc"),
    [
        ("251026023000S", "Europe/Amsterdam", "2025-10-26T00:30Z"),
        ("251026023000W", "Europe/Amsterdam", "2025-10-26T01:30Z"),
        ("250701120000W", "Europe/Stockholm", "2025-07-01T11:00Z"),
        ("250701120000S", "Europe/Dublin", "2025-07-01T11:00Z"),
        ("250101120000W", "Europe/Helsinki", "2025-01-01T10:00Z"),
        ("250701120000", "Europe/Amsterdam", "2025-07-01T10:00Z"),
        ("632525252525W", "Europe/Brussels", None),
    ],
)
def test_the_meters_time(stamp, zone, utc):
    (reading,) = decode(frame(f"0-0:1.0.0({stamp})", "1-0:1.7.0(1*kW)"), timezone=zone)
    assert reading == MeterReading(power_kw=1, meter_time=utc and datetime.fromisoformat(utc))


OLD = telegram(version=3)


@pytest.mark.parametrize(
    ("damaged", "fault"),
    [
        pytest.param(GOOD.replace(b"01.500", b"07.500"), Fault.BAD_CHECKSUM, id="digit"),
        pytest.param(GOOD[:-6] + b"\r\n", Fault.BAD_CHECKSUM, id="checksum lost"),
        pytest.param(GOOD[:100], Fault.PARTIAL_FRAME, id="end lost"),
        pytest.param(GOOD[:9], None, id="cut in the first line"),
        pytest.param(GOOD[100:], Fault.PARTIAL_FRAME, id="start lost"),
        pytest.param(b"\xff" * 20_000, Fault.GARBAGE, id="noise"),
    ],
)
def test_damage_costs_only_its_own_telegram(damaged, fault):
    decoder = p1_decoder()
    found = [event for part in (GOOD, damaged, GOOD) for event in decoder.feed(part)]
    assert found == [READING, *([fault] if fault else []), READING]


@pytest.mark.parametrize(
    "damaged",
    [
        OLD.replace(b"1.8.2(", b"1.8.2\x08"),
        OLD.replace(b"00.500*kW", b"00.5O0*kW"),
        OLD.replace(b"00.500*kW", b"00.500*kV"),
        OLD.replace(b"00.500", b"NaN"),
        OLD[:-3] + OLD[20:],
    ],
    ids=range(5),
)
def test_without_a_checksum_the_form_is_checked(damaged):
    assert decode(OLD) == [MeterReading(1000, 0, 0.5)]
    assert decode(damaged) == [Fault.MALFORMED]


def test_no_flipped_bit_gives_a_wrong_reading():
    for index in range(len(GOOD)):
        damaged = bytearray(GOOD)
        damaged[index] ^= 1 << index % 8
        readings = [
            event for event in decode(bytes(damaged) + GOOD) if isinstance(event, MeterReading)
        ]
        assert set(readings) == {READING}


def encrypted(data, counter=1):
    title, count = b"TESTTEST", counter.to_bytes(4)
    sealed = AESGCM(KEY).encrypt(title + count, data, b"\x30" + bytes(16))[:-4]
    return b"\xdb\x08" + title + b"\x82" + (len(sealed) + 5).to_bytes(2) + b"\x30" + count + sealed


def test_encrypted_telegrams():
    reference = TelegramParser(telegram_specifications.SAGEMCOM_T210_D_R)
    parsed = reference.parse(encrypted(GOOD).hex(), KEY.hex(), bytes(16).hex())
    assert parsed.P1_MESSAGE_TIMESTAMP.value == datetime(2025, 1, 15, 11, tzinfo=UTC)
    stream = encrypted(GOOD) + encrypted(GOOD, 2)[:50] + encrypted(GOOD, 3)
    assert decode(stream, key=KEY) == [READING, Fault.PARTIAL_FRAME, READING]
    assert decode(encrypted(GOOD), key=bytes(16)) == [Fault.BAD_CHECKSUM]


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "encrypted"])
@settings(max_examples=60)
@given(noises=st.lists(st.binary(max_size=60), min_size=1, max_size=3), size=st.integers(1, 300))
def test_every_telegram_is_found_among_noise_however_the_stream_is_cut(key, noises, size):
    stream = b"".join(noise + b"\n" + (encrypted(GOOD) if key else GOOD) for noise in noises)
    decoder = p1_decoder(key=key)
    found = [e for at in range(0, len(stream), size) for e in decoder.feed(stream[at : at + size])]
    assert [event for event in found if isinstance(event, MeterReading)] == [READING] * len(noises)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "encrypted"])
def test_endless_garbage_takes_bounded_memory(key):
    decoder, noise = p1_decoder(key=key), random.Random(0).randbytes(4096)
    tracemalloc.start()
    for chunk in [b"/ABC5\r\n", *[b"0" * 4096] * 200, *[noise] * 100, *[b"/ABC\n" * 800] * 20]:
        assert not any(isinstance(event, MeterReading) for event in decoder.feed(chunk))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 300_000
    assert decoder.feed(encrypted(GOOD) if key else GOOD)[-1] == READING
