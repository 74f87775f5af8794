"""One period's bill as a convex function of the energy bought (Liang, eq. 3.8, Proposition 10).

A negative purchase is a sale, at the lowest rate.
"""

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers, series
from protocol.common.arrays import Floats
from protocol.common.errors import InputError


class BlockRates:
    """Inclining block rates, the paper's case (a). One rate with no threshold is a flat price.

    Each block is charged at its own rate. The printed z * p(z) charges everything at the last
    block's rate, which jumps at each threshold and is not convex.

    Args:
        price_per_kwh: The rate of each block per kWh, from low to high.
        thresholds_kwh: The purchase in kWh at which each block after the first begins.
    """

    def __init__(self, price_per_kwh: ArrayLike, thresholds_kwh: ArrayLike = ()) -> None:
        self.price_per_kwh = series("price_per_kwh", np.atleast_1d(price_per_kwh))
        self.thresholds_kwh = numbers("thresholds_kwh", thresholds_kwh, least=0).ravel()
        if len(self.thresholds_kwh) != len(self.price_per_kwh) - 1:
            raise InputError("Block rates need one threshold between each two prices.")
        if (np.diff(self.price_per_kwh) < 0).any() or (np.diff(self.thresholds_kwh) <= 0).any():
            raise InputError("Block rates must rise: list prices and thresholds from low to high.")
        self._steps = list(zip(self.thresholds_kwh, np.diff(self.price_per_kwh), strict=True))
        self._block_starts_kwh = np.concatenate([[-np.inf], self.thresholds_kwh, [np.inf]])

    def bill(self, bought_kwh: Floats) -> Floats:
        """Return the price of each purchase, in money.

        Args:
            bought_kwh: The energy that is bought, in kWh. A negative amount is sold.
        """
        bill: Floats = self.price_per_kwh[0] * bought_kwh
        for threshold_kwh, rise in self._steps:
            bill = bill + rise * np.maximum(bought_kwh - threshold_kwh, 0)
        return bill

    def purchase_at(self, worth_per_kwh: Floats) -> Floats:
        """Return the kWh to buy: all blocks whose rate is no more than the energy is worth.

        It is -inf if even the first rate is higher, and inf if none is.

        Args:
            worth_per_kwh: What one more kWh is worth to the home, in money.
        """
        return self._block_starts_kwh[np.searchsorted(self.price_per_kwh, worth_per_kwh, "right")]


class RisingPrice:
    """The paper's case (b): the price p(z) = base + slope * z**exponent on all z kWh bought.

    Args:
        base_per_kwh: The price per kWh when nothing is bought.
        slope: The rise of the price, per kWh for each kWh**exponent. It must be above 0.
        exponent: The power of the purchase, at least 1.
    """

    def __init__(self, base_per_kwh: float, slope: float, exponent: float = 1) -> None:
        self.base_per_kwh = float(numbers("base_per_kwh", base_per_kwh, ()))
        self.slope = float(numbers("slope", slope, (), least=0))
        self.exponent = float(numbers("exponent", exponent, (), least=1))
        if self.slope == 0:
            raise InputError("A rising price needs a slope above 0: use BlockRates for a flat one.")

    def bill(self, bought_kwh: Floats) -> Floats:
        """Return the price of each purchase, in money.

        Args:
            bought_kwh: The energy that is bought, in kWh. A negative amount is sold.
        """
        rise = self.slope * np.maximum(bought_kwh, 0) ** self.exponent
        return bought_kwh * (self.base_per_kwh + rise)

    def purchase_at(self, worth_per_kwh: Floats) -> Floats:
        """Return the kWh at which the marginal cost equals the energy's worth, as in eq. 3.16.

        It is -inf if the energy is worth less than the base price.

        Args:
            worth_per_kwh: What one more kWh is worth to the home, in money.
        """
        margin = np.maximum(worth_per_kwh - self.base_per_kwh, 0)
        bought_kwh = (margin / (self.slope * (self.exponent + 1))) ** (1 / self.exponent)
        return np.where(worth_per_kwh < self.base_per_kwh, -np.inf, bought_kwh)


Tariff = BlockRates | RisingPrice
