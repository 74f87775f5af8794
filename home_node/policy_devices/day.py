"""Give a home's policy devices their day: the posted prices, and the seed of their random demands.

A policy is played before the negotiation, and the device is then held to what it did. So its load
is fixed in every plan and in every bound alike, and the certificate stays true.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from home_node.devices.base import Device
from home_node.home import Home
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.load_price import LoadPrice
from protocol.settings import per_slot

NEGOTIATED = "negotiated"
MAX_DELAY_SLOTS = 96


@dataclass(frozen=True)
class PolicyDay:
    """A horizon as a home's policies see it."""

    horizon: Horizon
    tariff: LoadPrice  # what the devices' energy adds to the cost, if no other home moves
    base_load_kw: Floats
    seed: tuple[int, ...]

    def demand_rng(self, number: int) -> np.random.Generator:
        """For what a device's users do, which is the same under every policy."""
        return np.random.default_rng((*self.seed, number, 1))

    def learning_rng(self, number: int) -> np.random.Generator:
        """For the days on which a policy is trained."""
        return np.random.default_rng((*self.seed, number, 2))

    def per_slot(self, profile: float | Floats, key: str) -> Floats:
        """A setting with one value for each slot; `key` names it in an error."""
        return per_slot(profile, self.horizon, key)


class PolicyDevice(Device, ABC):
    """A device that draws its day at random, or follows a `policy` unless that is "negotiated"."""

    @abstractmethod
    def on_day(self, day: PolicyDay, number: int) -> Self:
        """The home's device of this number, with its demands drawn and its policy played."""

    @classmethod
    def together(cls, devices: Sequence[Self], day: PolicyDay, number: int) -> Sequence[Self]:
        """After `on_day`, for policies that control all of a home's devices of a kind at once."""
        return devices

    def _no_day(self) -> InputError:
        return InputError("it has no day's prices and draws yet; put it in a scenario")


def on_day(home: Home, horizon: Horizon, price_per_kwh: Floats, slope: Floats, seed: int) -> Home:
    """The home with its tariff and its policy devices ready, given the supply's price and slope."""
    home = home.at_wholesale(price_per_kwh)
    own = {n: device for n, device in enumerate(home.devices) if isinstance(device, PolicyDevice)}
    if not own:
        return home
    devices, place = list(home.devices), ""
    try:
        day = _day(home, horizon, price_per_kwh, slope, seed)
        for number, device in own.items():
            place = f", device {number + 1} ({device.kind})"
            own[number] = device.on_day(day, number)
        for kind in dict.fromkeys(map(type, own.values())):
            numbers = [number for number, device in own.items() if type(device) is kind]
            place = f" ({own[numbers[0]].kind})"
            played = own[numbers[0]].together([own[number] for number in numbers], day, numbers[0])
            for number, device in zip(numbers, played, strict=True):
                devices[number] = device
    except InputError as error:
        raise InputError(f"home {home.id!r}{place}: {error}") from None
    return home.model_copy(update={"devices": devices})


def _day(
    home: Home, horizon: Horizon, price_per_kwh: Floats, slope: Floats, seed: int
) -> PolicyDay:
    import_per_kwh, _ = home.retail_per_kwh(horizon, price_per_kwh)
    tariff = LoadPrice(import_per_kwh, slope / (2 * horizon.slot_hours))
    base_load_kw = per_slot(home.base_load_kw, horizon, "base_load_kw")
    draws = (seed, zlib.crc32(home.id.encode()), abs(int(horizon.start.timestamp())))
    return PolicyDay(horizon, tariff, base_load_kw, draws)


def held(model: Model, values: Floats, uncontrolled: Floats, cost: float | Floats = 0.0) -> Ints:
    """Variables that every plan keeps at a policy's values. Only the baseline differs."""
    return model.variables(
        len(values), lower=values, upper=values, cost=cost, uncontrolled=uncontrolled
    )
