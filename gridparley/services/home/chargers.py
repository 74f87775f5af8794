"""Open the port that a home's OCPP chargers connect to."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from gridparley.runtime.access import SecretCheck, read_secret
from gridparley.runtime.http_server import listening_socket
from gridparley.services.home.config import HomeConfig, OcppTable
from protocol.common.errors import InputError
from protocol.transport.runner import Runner


def password_check(table: OcppTable) -> SecretCheck:
    """Read the chargers' password. Some chargers send the bytes that hexadecimal digits spell."""
    password = read_secret(table.password_file)
    with suppress(ValueError):
        return SecretCheck(password.encode(), bytes.fromhex(password))
    return SecretCheck(password.encode())


def tls_context(table: OcppTable) -> ssl.SSLContext | None:
    """Load the port's certificate, if it has one. Raises InputError if that fails."""
    if table.cert_file is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(table.cert_file, table.key_file)
    except OSError as error:
        raise InputError(
            f"{table.cert_file} with {table.key_file} cannot be used for TLS ({error.strerror}); "
            "check cert_file and key_file"
        ) from None
    return context


@asynccontextmanager
async def chargers_joined(config: HomeConfig, runner: Runner) -> AsyncIterator[None]:
    """Join the chargers to the runner of the home's local node, for the length of the block."""
    if (table := config.ocpp) is None:
        yield
        return
    # Only a home with a charger pays for these libraries.
    from home_node.drivers.ocpp.central_system import CentralSystem
    from home_node.drivers.ocpp.session import ChargingSite

    site = ChargingSite(runner.put, config.tables.clock.now, table.id_tags)
    central = CentralSystem(config.tables.ocpp_switches, site, password_check(table).admits)
    runner.bypass, tls = central.take, tls_context(table)
    async with central.serving(listening_socket(table.host, table.port), tls):
        yield
