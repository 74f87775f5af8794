"""What `--check` tries and tells. It opens no port and no connection, and writes nothing."""

import math
import os
import socket
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import numpy as np

from gridparley.output_files import NotPermittedError, check_can_write
from gridparley.runtime.access import read_secret
from gridparley.runtime.http_server import LOOPBACK, authority
from gridparley.services.home.chargers import password_check, tls_context
from gridparley.services.home.config import LOCAL_ENVIRONMENT, HomeConfig, OcppTable, PageTable
from gridparley.services.home.forecast_files import forecast_doubts
from gridparley.services.home.system_clock import is_synchronised
from home_node.drivers.meters.settings import PortSettings
from home_node.drivers.switches.ocpp_charger import Ocpp
from home_node.drivers.switches.set_point import SteppedSwitch
from home_node.ems.controllers.car.wiring import WiredCar
from home_node.ems.controllers.kinds import safe_state
from home_node.ems.controllers.wiring import Wired
from home_node.ems.planning.lone_plan import trial_plan
from home_node.store import HomeStore
from protocol.common.errors import InputError, naming
from protocol.transport.certificates import expiry_warning


def try_out(config: HomeConfig) -> list[str]:
    """Return the doubts about a configuration. Raises InputError for what would stop the home."""
    for key, broker, environment in (
        ("broker", config.broker, "GRIDPARLEY"),
        ("local_broker", config.local_broker, LOCAL_ENVIRONMENT),
    ):
        if broker is not None:
            with naming(f"{config.path}: [{key}]"):
                broker.credentials(environment)
                broker.tls_context()
    if config.page is not None:
        with naming(f"{config.path}: [page]"):
            read_secret(config.page.secret_file)
    if config.ocpp is not None:
        with naming(f"{config.path}: [ocpp]"):
            password_check(config.ocpp)
            tls_context(config.ocpp)
    with naming(f"{config.path}: mechanism"):
        config.responses()
    doubts = [doubt for device in config.tables.devices for doubt in _doubts(config, device)]
    doubts += [*config.tables.doubts(), *forecast_doubts(config.tables, config.path.parent)]
    return [*filter(None, [expiry_warning(config.broker.cert_file)]), *doubts]


def findings(config: HomeConfig) -> Iterator[str]:
    """Yield the lines that `--check` prints. Raises InputError if the check fails."""
    tables, doubts = config.tables, try_out(config)
    # The service starts all the same, as it can look after the devices without the utility.
    if expired := expiry_warning(config.broker.cert_file, ahead=timedelta()):
        raise InputError(f"{config.broker.cert_file}: {expired}")
    doubts += _state_doubts(config.state_file)
    yield f"{config.path} is valid: home {config.id}, with the utility on {config.broker.url}"
    yield "control is ON" if tables.control.enabled else "dry run: nothing is sent to any device"
    yield f"meter: {tables.meter.kind}" if tables.meter else "no meter: the base load is a guess"
    yield from (
        f"{device.id}: {device.kind}, {_wiring(config, device)}" for device in tables.devices
    )
    if config.page is not None:
        yield f"the householder's page: http://{_reached_at(config.page)}/"
    doubts += (
        f'only this machine can reach [{key}]; give it host = "0.0.0.0" for the home\'s network'
        for key, table in (("page", config.page), ("ocpp", config.ocpp))
        if table is not None and table.host in (LOOPBACK, "::1", "localhost")
    )
    port = tables.meter.device if isinstance(tables.meter, PortSettings) else None
    if port and not os.access(port, os.R_OK | os.W_OK):
        doubts.append(f"{port} cannot be opened now; plug it in, and join the group dialout")
    if not (tables.control.trust_clock or tables.clock.is_simulated or is_synchronised()):
        doubts.append(
            "no time server has set the clock; nothing is switched until one has, or the meter's "
            "clock agrees (or set trust_clock under [control])"
        )
    yield from (f"warning: {doubt}" for doubt in doubts)


def _wiring(config: HomeConfig, device: Wired) -> str:
    switch = device.switch
    if not switch:
        return "only watched"
    if isinstance(switch, Ocpp) and config.ocpp is not None:
        scheme = "wss" if config.ocpp.cert_file else "ws"
        way = f"whose charger connects to {scheme}://{_reached_at(config.ocpp)}/{switch.charger}"
    else:
        way = f"commanded on {switch.address}"
    if switch.lease_s and safe_state(device) == "on":
        return f"{way}; free within {switch.lease_s / 60:g} minutes if this home fails"
    return f"{way}; no lease, so it stays as it is if this home fails"


def _reached_at(table: PageTable | OcppTable) -> str:
    is_everywhere = table.host in ("0.0.0.0", "::")
    return authority(socket.gethostname() if is_everywhere else table.host, table.port)


def _doubts(config: HomeConfig, device: Wired) -> Iterator[str]:
    """Plan the device by itself, over a day that holds its whole window."""
    home = config.tables.home
    with naming(f"{config.path}: {device.id}"):
        plan, most_kw = trial_plan(device, home.timezone, config.tables.clock.now())
    for key, short_kwh in plan.shortfalls_kwh.items():
        yield f"{device.id} falls {short_kwh:.1f} kWh short of its {key}, even at full power"
    if isinstance(device, WiredCar) and isinstance(device.switch, SteppedSwitch):
        doubt = device.switch.doubt_about_car(device.max_kw)
        yield from [f"{device.id}: {doubt}"] if doubt else []
    limit_kw = math.inf if home.import_limit_kw is None else np.max(home.import_limit_kw)
    if device.is_on_relay and most_kw + home.usual_kw > limit_kw:
        raise InputError(
            f"{config.path}: {device.id}: its relay could never be on, as {most_kw:g} kW and the "
            f"base load exceed import_limit_kw; correct one of the two"
        )


def _state_doubts(path: Path) -> Iterator[str]:
    if path.exists():
        HomeStore(path, read_only=True).close()
    try:
        check_can_write(path)
    except NotPermittedError as error:
        yield str(error)
