"""An electric vehicle."""

from home_node.devices.base import WindowedDevice, at_once
from home_node.model import Model
from protocol.settings import NonNegative, Positive


class ElectricVehicle(WindowedDevice):
    """Draws `energy_kwh` from the home's supply inside its window.

    0 <= p[t] <= max_kw, and h * sum(p) = energy_kwh.
    """

    kind: str = "ev"
    energy_kwh: NonNegative
    max_kw: Positive

    def build(self, model: Model) -> None:
        slots = model.slots_within(self.opens, self.closes)
        eager_kw = at_once(self.energy_kwh / model.slot_hours, self.max_kw, len(slots))
        power = model.variables(len(slots), upper=self.max_kw, uncontrolled=eager_kw)
        model.draw(slots, power)
        delivered = model.total(power, model.slot_hours, upper=self.energy_kwh)
        model.wish("energy_kwh", delivered, at_least=self.energy_kwh)
