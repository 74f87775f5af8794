"""A user condition that is drawn each day (Huang et al., section II-B)."""

from typing import Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from home_node.devices.base import AnyDevice, Device
from home_node.optimisation.model import Model
from home_node.policy_devices.day import PolicyDay, PolicyDevice
from protocol.settings import Share


class RandomChoice(PolicyDevice):
    """On each day it is one of its options, each of which is a device."""

    kind: str = "random_choice"
    options: list[AnyDevice] = Field(alias="option", min_length=1, max_length=100)
    chances: list[Share]
    _today: Device | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _has_a_chance_for_each(self) -> Self:
        if len(self.chances) != len(self.options) or abs(sum(self.chances) - 1) > 1e-6:
            raise ValueError("give one chance for each option, and make them add up to 1")
        if any(isinstance(option, PolicyDevice) for option in self.options):
            raise ValueError("an option has draws of its own; make it a device by itself")
        return self

    def on_day(self, day: PolicyDay, number: int) -> Self:
        for option in self.options:  # so that a mistake in a rare one shows at once
            trial = Model(day.horizon)
            trial.begin_device(option.kind, option.name)
            option.build(trial)
        chances = np.array(self.chances) / sum(self.chances)
        played = self.model_copy()
        played._today = self.options[day.demand_rng(number).choice(len(chances), p=chances)]
        return played

    def build(self, model: Model) -> None:
        if self._today is None:
            raise self._no_day()
        self._today.build(model)
