"""A home as its owner describes it."""

import numpy as np
from pydantic import Field

from home_node.devices.base import AnyDevice
from home_node.optimisation.model import Model
from home_node.optimisation.program import Program
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.plugins import blamed
from protocol.horizon import Horizon
from protocol.settings import Id, NonNegativeProfile, Profile, Settings

MAX_DEVICES = 100


class Home(Settings):
    """A `[[home]]` table. None of it leaves the home: the utility sees only load and cost."""

    id: Id
    name: str = Field(default="", max_length=200)
    base_load_kw: Profile = 0.0
    import_limit_kw: NonNegativeProfile | None = None
    export_limit_kw: NonNegativeProfile | None = None
    import_fee_per_kwh: NonNegativeProfile = 0.0
    devices: list[AnyDevice] = Field(default=[], alias="device", max_length=MAX_DEVICES)

    def program(self, horizon: Horizon) -> Program:
        model = Model(horizon)
        place = f"home {self.id!r}"
        try:
            base_load_kw = model.per_slot(self.base_load_kw, "base_load_kw")
            lowest_kw = -_limit(model, self.export_limit_kw, "export_limit_kw")
            highest_kw = _limit(model, self.import_limit_kw, "import_limit_kw")
            fee_per_kwh = model.per_slot(self.import_fee_per_kwh, "import_fee_per_kwh")
            for number, device in enumerate(self.devices, start=1):
                place = f"home {self.id!r}, device {number} ({device.kind})"
                model.begin_device(device.kind, device.name)
                with blamed(type(device)):
                    device.build(model)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return model.compile(base_load_kw, lowest_kw, highest_kw, fee_per_kwh)


def _limit(model: Model, limit_kw: float | Floats | None, key: str) -> Floats:
    return model.per_slot(np.inf if limit_kw is None else limit_kw, key)
