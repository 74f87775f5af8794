"""The `[ocpp]` port with TLS, and a password in either of the forms that chargers send."""

import asyncio
import base64
import ssl

import pytest
from websockets.asyncio.client import connect

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.services.home.chargers import chargers_joined
from gridparley.services.home.config import read_config
from protocol.transport.runner import Runner
from tests.support.bench_home import CAR
from tests.support.environment import free_port

KEY = "00ff3a0102030405060708090a0b0c0d0e0f1011"


@pytest.mark.parametrize("password", [KEY.encode(), bytes.fromhex(KEY)])
async def test_a_charger_connects_over_tls(tmp_path, password):
    provision(tmp_path / "pilot", Request(homes=["a"]))
    port = free_port()
    (tmp_path / "key").write_text(KEY)
    (tmp_path / "home.toml").write_text(f"""
        version = 1
        bundle = "pilot/nodes/a"
        home = {{ timezone = "UTC" }}
        [ocpp]
        port = {port}
        password_file = "key"
        cert_file = "pilot/broker/broker.crt"
        key_file = "pilot/broker/broker.key"
        {CAR.replace('"tasmota", topic', '"ocpp", charger')}
    """)
    headers = {"Authorization": f"Basic {base64.b64encode(b'car:' + password).decode()}"}
    tls = ssl.create_default_context(cafile=tmp_path / "pilot/ca/ca.crt")
    options = {"subprotocols": ["ocpp1.6"], "additional_headers": headers, "proxy": None}
    async with (
        chargers_joined(read_config(tmp_path / "home.toml"), Runner(None, None)),
        connect(f"wss://127.0.0.1:{port}/car", ssl=tls, **options) as socket,
        asyncio.timeout(30),
    ):
        assert "GetConfiguration" in await socket.recv()
