"""A home as its owner describes it: its connection, its retail tariff and its devices."""

from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from home_node.devices.base import AnyDevice
from home_node.optimisation.connection import RetailTerms
from home_node.optimisation.model import Model
from home_node.optimisation.program import Program
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.common.plugins import blamed
from protocol.horizon import Horizon
from protocol.settings import (
    Id,
    NonNegative,
    NonNegativeProfile,
    Positive,
    Profile,
    Settings,
    per_slot,
)

MAX_DEVICES = 100


class HomeTerms(Settings):
    """A home's limits and retail tariff. Its own cost is what it pays, less the wholesale price.

    Attributes:
        import_limit_kw: The most that the connection may import.
        export_limit_kw: The most that it may export.
        import_fee_per_kwh: Grid fees and taxes on imported energy, before VAT.
        vat: The share that is added to the wholesale price and the fee of imported energy.
        export_price_per_kwh: What exported energy earns; by default, the wholesale price.
        peak_cost_per_kw: For each kW of a calendar month's highest import over one slot.
        peak_so_far_kw: That peak in the month in which the horizon starts, until then.
        peak_free_kw: The peak that costs nothing more in any month.
        inverter_kw: The most that the panels and the batteries together pass, either way.
    """

    import_limit_kw: NonNegativeProfile | None = None
    export_limit_kw: NonNegativeProfile | None = None
    import_fee_per_kwh: NonNegativeProfile = 0.0
    vat: NonNegative = 0.0
    export_price_per_kwh: Profile | None = None
    peak_cost_per_kw: NonNegative = 0.0
    peak_so_far_kw: NonNegative = 0.0
    peak_free_kw: NonNegative = 0.0
    inverter_kw: Positive | None = None

    @model_validator(mode="after")
    def _terms_make_sense(self) -> Self:
        if self.vat > 1:
            raise ValueError(f"vat is a share, so write {self.vat:g}% as {self.vat / 100:g}")
        return self

    @property
    def needs_wholesale(self) -> bool:
        """Whether the home's own cost depends on the wholesale price."""
        return bool(self.vat) or self.export_price_per_kwh is not None

    def retail_terms(self, horizon: Horizon, wholesale_per_kwh: Floats) -> RetailTerms:
        """What the home pays beyond the wholesale price, laid on a horizon's slots."""
        fee_per_kwh = per_slot(self.import_fee_per_kwh, horizon, "import_fee_per_kwh")
        export_per_kwh = np.zeros(horizon.slots)
        if self.export_price_per_kwh is not None:
            earned = per_slot(self.export_price_per_kwh, horizon, "export_price_per_kwh")
            export_per_kwh = earned - wholesale_per_kwh
        months = _months(horizon) if self.peak_cost_per_kw else []
        return RetailTerms(
            fee_per_kwh + self.vat * (wholesale_per_kwh + fee_per_kwh),
            export_per_kwh,
            self.peak_cost_per_kw,
            [
                (slots, max(self.peak_free_kw, self.peak_so_far_kw * (number == 0)))
                for number, slots in enumerate(months)
            ],
        )

    def retail_cost(self, load_kw: Floats, horizon: Horizon, wholesale_per_kwh: Floats) -> float:
        """What a metered load costs the home beyond its wholesale price."""
        has_fee = not isinstance(self.import_fee_per_kwh, float) or self.import_fee_per_kwh
        if not (has_fee or self.needs_wholesale or self.peak_cost_per_kw):
            return 0.0
        return self.retail_terms(horizon, wholesale_per_kwh).cost(load_kw, horizon.slot_hours)

    def retail_per_kwh(
        self, horizon: Horizon, wholesale_per_kwh: Floats, price_per_kwh: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """What import costs and export earns in each slot, at any negotiated price given."""
        terms = self.retail_terms(horizon, wholesale_per_kwh)
        price = wholesale_per_kwh if price_per_kwh is None else price_per_kwh
        return price + terms.import_per_kwh, price + terms.export_per_kwh

    def after(self, load_kw: Floats, horizon: Horizon) -> Self:
        """The same terms at the end of a horizon with this metered load: its peak is carried."""
        if not self.peak_cost_per_kw:
            return self
        months, peak_kw = _months(horizon), 0.0
        end = horizon.end.astimezone(ZoneInfo(horizon.timezone))
        if end.month == horizon.local_starts()[-1].month:
            before_kw = self.peak_so_far_kw * (len(months) == 1)
            peak_kw = max(float(load_kw[months[-1]].max()), before_kw)
        return self.model_copy(update={"peak_so_far_kw": peak_kw})


class Home(HomeTerms):
    """A `[[home]]` table. None of it leaves the home: the utility sees only load and cost."""

    id: Id
    name: str = Field(default="", max_length=200)
    base_load_kw: Profile = 0.0
    devices: list[AnyDevice] = Field(default=[], alias="device", max_length=MAX_DEVICES)
    _wholesale_per_kwh: Floats | None = PrivateAttr(default=None)

    @property
    def lacks_wholesale(self) -> bool:
        """Whether `at_wholesale` must be called before the home can plan."""
        return self.needs_wholesale and self._wholesale_per_kwh is None

    def at_wholesale(self, price_per_kwh: Floats | list[float]) -> Self:
        """The same home, knowing the wholesale price in each slot that it will plan."""
        if not self.needs_wholesale:
            return self
        priced = self.model_copy()
        priced._wholesale_per_kwh = np.asarray(price_per_kwh, dtype=float)
        return priced

    def program(self, horizon: Horizon) -> Program:
        """State the home's optimisation problem over a horizon."""
        model = Model(horizon, self.inverter_kw)
        place = f"home {self.id!r}"
        try:
            base_load_kw = model.per_slot(self.base_load_kw, "base_load_kw")
            lowest_kw = -_limit(model, self.export_limit_kw, "export_limit_kw")
            highest_kw = _limit(model, self.import_limit_kw, "import_limit_kw")
            terms = self.retail_terms(horizon, self._wholesale(horizon))
            for number, device in enumerate(self.devices, start=1):
                place = f"home {self.id!r}, device {number} ({device.kind})"
                model.begin_device(device.kind, device.name)
                with blamed(type(device)):
                    device.build(model)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        program = model.compile(base_load_kw, lowest_kw, highest_kw, terms)
        if (self.peak_so_far_kw or self.peak_free_kw) and not self.peak_cost_per_kw:
            program.notes.append("the month's peak costs nothing, as there is no peak_cost_per_kw")
        return program

    def _wholesale(self, horizon: Horizon) -> Floats:
        if not self.needs_wholesale:
            return np.zeros(horizon.slots)
        if self._wholesale_per_kwh is None or len(self._wholesale_per_kwh) != horizon.slots:
            raise InputError(
                "vat and export_price_per_kwh need the wholesale prices of these slots; put the "
                "home in a scenario"
            )
        return self._wholesale_per_kwh


def _limit(model: Model, limit_kw: float | Floats | None, key: str) -> Floats:
    return model.per_slot(np.inf if limit_kw is None else limit_kw, key)


def _months(horizon: Horizon) -> list[Ints]:
    """The slots that begin in each local calendar month."""
    months = np.array([start.month for start in horizon.local_starts()])
    return np.split(np.arange(horizon.slots), np.flatnonzero(np.diff(months)) + 1)
