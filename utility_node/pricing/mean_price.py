"""A steadier guess at the optimal prices than the last ones, for a tighter bound."""

from protocol.arrays import Floats


class MeanPrice:
    """As linear devices jump between slots, prices circle the optimum. Their mean nears it."""

    def __init__(self, price_per_kwh: Floats) -> None:
        self._mean_per_kwh, self._count = price_per_kwh, 0

    def after(self, price_per_kwh: Floats) -> Floats:
        self._count += 1
        weight = 5 / (self._count + 4)  # the early prices are soon forgotten
        self._mean_per_kwh = self._mean_per_kwh + weight * (price_per_kwh - self._mean_per_kwh)
        return self._mean_per_kwh
