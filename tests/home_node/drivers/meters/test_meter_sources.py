import asyncio
import subprocess
import sys
import termios
from contextlib import aclosing, asynccontextmanager
from datetime import timedelta

import pytest
from pydantic import TypeAdapter, ValidationError

from home_node.drivers.meters.reading import Fault
from home_node.drivers.meters.settings import MeterSettings, P1Settings, ReplaySettings, SmlSettings
from home_node.drivers.meters.sources import open_meter
from protocol.common.errors import InputError
from tests.support.environment import shared_file
from tests.support.p1 import NOON, Cable, telegram, with_even_parity

pytestmark = pytest.mark.timeout(30)


class Pauses(list):
    """A sleep that only takes notes, and runs `then[n]` on its nth call."""

    def __init__(self, then=None):
        self.then = then or {}

    async def __call__(self, seconds):
        self.append(seconds)
        self.then.get(len(self), lambda: None)()
        await asyncio.sleep(0)


@asynccontextmanager
async def sending(cable, data):
    async def repeat():
        while True:
            if cable.meter_end is not None:
                cable.send(data())
            await asyncio.sleep(0.01)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


@asynccontextmanager
async def gateway(*sessions, hang_up=True):
    """A TCP server that gives each next connection the next of these."""
    waiting, writers = list(sessions), []

    def serve(_, writer):
        writers.append(writer)
        writer.write(waiting.pop(0))
        if hang_up:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        try:
            yield {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]}
        finally:
            for writer in writers:
                writer.close()


async def test_an_unplugged_cable_is_reopened_with_back_off(tmp_path, caplog):
    with Cable(tmp_path / "ttyUSB0") as cable:
        pauses, total_kwh = Pauses({8: cable.plug, 9: cable.plug}), 100
        meter = open_meter(P1Settings(device=str(cable.path)), sleep=pauses)
        async with sending(cable, lambda: telegram(total_kwh)), aclosing(meter.readings()) as feed:
            for total_kwh in (100, 100.5, 101):
                while (await anext(feed)).import_kwh != total_kwh:
                    pass
                cable.unplug()
    assert pauses == [1, 2, 4, 8, 16, 32, 60, 60, 1]
    assert meter.faults[Fault.DISCONNECTED] == 9
    assert len(caplog.records) == 3  # lost, missing, lost


async def test_the_speed_and_parity_of_an_old_meter_are_found(tmp_path):
    def as_received():
        is_slow = termios.tcgetattr(cable.home_end)[4] == termios.B9600
        return with_even_parity(telegram(77, version=2)) if is_slow else b"\x00\x80\xf8" * 9

    with Cable(tmp_path / "ttyUSB0") as cable:
        meter = open_meter(P1Settings(device=str(cable.path), silence_seconds=0.3), sleep=Pauses())
        async with sending(cable, as_received), aclosing(meter.readings()) as feed:
            assert (await anext(feed)).import_kwh == 77
    assert meter.faults[Fault.SILENCE] >= 1


async def test_a_stopped_meter_lets_go_of_its_port(tmp_path):
    with Cable(tmp_path / "ttyUSB0") as cable:
        async with sending(cable, telegram):
            for _ in range(2):
                meter = open_meter(P1Settings(device=str(cable.path)))
                feed = meter.readings()
                await anext(feed)
                waiting = asyncio.ensure_future(anext(feed))
                await asyncio.sleep(0)
                waiting.cancel()
                await asyncio.gather(waiting, return_exceptions=True)
                await feed.aclose()
                assert not meter.faults[Fault.DISCONNECTED]


async def test_tcp_survives_bad_frames_a_hang_up_and_a_glitch():
    first = telegram(10) + telegram(11).replace(b"00.500", b"00.501") + telegram(12)[:99]
    second = telegram(12)[99:] + telegram(0, power_kw=0) + telegram(10.5)
    async with gateway(first, second) as address:
        meter = open_meter(P1Settings(**address), sleep=Pauses())
        async with aclosing(meter.readings()) as feed:
            assert [(await anext(feed)).import_kwh for _ in range(3)] == [10, None, 10.5]
    assert meter.faults == {"bad_checksum": 1, "disconnected": 1, "counter_glitch": 1}


async def test_a_gateway_that_falls_silent_is_called_again():
    async with gateway(telegram(1), telegram(2), hang_up=False) as address:
        meter = open_meter(P1Settings(**address, silence_seconds=0.5), sleep=Pauses())
        async with aclosing(meter.readings()) as feed:
            assert [(await anext(feed)).import_kwh for _ in range(2)] == [1, 2]
    assert meter.faults == {Fault.SILENCE: 1}


async def test_a_real_sml_stream_over_a_serial_port(tmp_path):
    pytest.importorskip("smllib")
    data = shared_file("data/meters/sml_dzg_dvs-7420.2v.g2_mtr2_neg.bin").read_bytes()
    with Cable(tmp_path / "ttyUSB0") as cable:
        meter = open_meter(SmlSettings(device=str(cable.path)))
        async with sending(cable, lambda: data), aclosing(meter.readings()) as feed:
            assert (await anext(feed)).power_kw == pytest.approx(-0.105, abs=0.002)


async def test_replay_keeps_the_meters_pace_and_guards_by_it(tmp_path):
    sent = [(0, 500), (10, 0), (40, 0.1), (70, 0.2), (-9000, 0.3)]
    data = b"".join(telegram(kwh, time=NOON + timedelta(seconds=at)) for at, kwh in sent)
    (tmp_path / "p1.txt").write_bytes(data)
    pauses = Pauses()
    settings = ReplaySettings(file="p1.txt", interval_seconds=5)
    meter = open_meter(settings, folder=tmp_path, sleep=pauses)
    assert [r.import_kwh async for r in meter.readings()] == [500, None, None, 500.2, 500.3]
    assert (pauses, meter.faults) == ([10, 30, 30, 5], {Fault.COUNTER_RESET: 1})


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"kind": "p2"}, "p1, replay, sml"),
        ({"kind": "p1"}, "either device"),
        ({"kind": "sml", "host": "gateway"}, "both host and port"),
        ({"kind": "p1", "device": "tty", "host": "gateway", "port": 23}, "either device"),
        ({"kind": "p1", "device": "tty", "speed": 9600}, "unknown key"),
        ({"kind": "p1", "device": "tty", "timezone": "Europe"}, "time zone"),
        ({"kind": "mqtt", "topic": "t"}, "give power or imported"),
        ({"kind": "mqtt", "power": {"unit": "W"}}, "give a topic"),
        ({"kind": "mqtt", "topic": "t", "power": {"unit": "kWh"}}, "'W' or 'kW'"),
        ({"kind": "mqtt", "topic": "t/#", "power": {"unit": "W"}}, "wildcards"),
    ],
)
def test_bad_settings_are_explained(table, cause):
    with pytest.raises(ValidationError, match=cause):
        TypeAdapter(MeterSettings).validate_python(table)


def test_files_are_checked_on_opening_and_a_key_is_never_shown(tmp_path):
    (tmp_path / "key").write_text("00112233")
    for settings, cause in [
        (ReplaySettings(file="absent"), "No such file"),
        (P1Settings(device="tty", key_file="absent"), "No such file"),
        (P1Settings(device="tty", key_file="key"), "32 hexadecimal"),
    ]:
        with pytest.raises(InputError, match=cause) as refusal:
            open_meter(settings, folder=tmp_path)
        assert "00112233" not in str(refusal.value)


def test_no_meter_library_is_imported_before_it_is_needed():
    code = "import sys, home_node.drivers.meters.sources; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "home_node.drivers.meters.port" in modules
    assert not modules & {"dsmr_parser", "smllib", "serial", "cryptography"}
