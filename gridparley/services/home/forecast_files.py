"""Read the devices' forecast files, and again whenever one changes."""

import asyncio
from concurrent.futures import Executor
from pathlib import Path

from gridparley.toml_files import beside
from home_node.ems.forecasts import MAX_FORECAST_BYTES
from home_node.ems.household import Household
from home_node.ems.settings import HouseholdSettings
from protocol.common.errors import InputError

_LOOK_EVERY_S, _SHORTEST_PAUSE_S = 60.0, 0.5  # of the home's clock, and in real seconds


def forecast_doubts(settings: HouseholdSettings, folder: Path) -> list[str]:
    """What is wrong with the forecast files now. They may yet be written, so it is no error."""
    doubts = []
    for device in settings.devices:
        for source in device.forecast.values():
            if source.file is not None:
                try:
                    source.read(_contents(beside(folder, source.file)), settings.home.timezone)
                except InputError as error:
                    doubts.append(f"{device.id}: the forecast {source.file} is not used: {error}")
    return doubts


async def follow_forecast_files(household: Household, folder: Path, cores: Executor) -> None:
    """Give each controller its files on the `cores` thread, until it is cancelled.

    Relative paths start at `folder`.
    """
    files = [
        (controller, key, beside(folder, source.file))
        for controller in household.controllers
        for key, source in controller.device.forecast.items()
        if source.file is not None
    ]
    loop, seen = asyncio.get_running_loop(), [b"" for _ in files]
    while True:
        for number, (controller, key, path) in enumerate(files):
            try:
                contents = await asyncio.to_thread(_contents, path)
            except InputError as error:
                seen[number] = b""
                await loop.run_in_executor(cores, controller.lack_forecast, key, error)
                continue
            if contents != seen[number]:
                seen[number] = contents
                await loop.run_in_executor(cores, controller.take_forecast, key, contents)
        await asyncio.sleep(max(_LOOK_EVERY_S / household.clock.speed, _SHORTEST_PAUSE_S))


def _contents(path: Path) -> bytes:
    if not path.is_file():
        raise InputError("there is no such file; check its path")
    try:
        with path.open("rb") as file:
            return file.read(MAX_FORECAST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}); check its permissions") from None
