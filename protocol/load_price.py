"""A price that rises with the period's total load (Liang, section 4.3)."""

from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers, series
from protocol.common.arrays import Floats


class LoadPrice:
    """A price per kWh that rises with the load: P_t(z) = slope_t * z**exponent + base_t.

    A load of z kWh in period t therefore costs z * P_t(z).

    Args:
        base_per_kwh: The price at no load, per kWh, for each period.
        slope: The rise of the price, per kWh for each kWh**exponent; one number, or one for each
            period.
        exponent: The power of the load, at least 1.
    """

    def __init__(self, base_per_kwh: ArrayLike, slope: ArrayLike, exponent: float = 1) -> None:
        self.base_per_kwh = series("base_per_kwh", base_per_kwh)
        self.periods = len(self.base_per_kwh)
        self.slope = numbers("slope", slope, (self.periods,), least=0)
        self.exponent = float(numbers("exponent", exponent, (), least=1))

    def at(self, load_kwh: Floats | float) -> Floats:
        """Return the price per kWh of every period at a given load.

        Args:
            load_kwh: The total load in kWh; one number, or an array with periods along its last
                axis.
        """
        return self.slope * load_kwh**self.exponent + self.base_per_kwh

    def bill(self, period: int, load_kwh: Floats) -> Floats:
        """Return the cost of each of several loads in one period: C_t of eq. 4.1.

        Args:
            period: The period, counted from 0.
            load_kwh: The total loads in kWh, in an array of any shape.
        """
        price: Floats = self.slope[period] * load_kwh**self.exponent + self.base_per_kwh[period]
        return load_kwh * price

    def window(self, start: int, stop: int | None = None) -> "LoadPrice":
        """Return the same tariff for a run of its periods.

        Args:
            start: The first period, counted from 0.
            stop: The period after the last; by default, the run goes on to the tariff's end.
        """
        return LoadPrice(self.base_per_kwh[start:stop], self.slope[start:stop], self.exponent)
