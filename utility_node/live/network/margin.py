"""The network's margin: how far inside its limits to plan, from the errors that have been seen."""

from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from utility_node.live.reserve import ForecastErrors
from utility_node.network.feeder import FeederNetwork
from utility_node.network.linear import row_values
from utility_node.network.transfer import transfer_of

_MOST_OF_BAND, _MOST_OF_RATING = 0.3, 0.2
_A_DAY_S, _UNTIL_KNOWN = 86400, 2  # times the least margin, until a day of errors has been seen


@dataclass
class NetworkErrors:
    """By slot, how much nearer to its limit the worst voltage, or current, came than was planned.

    Where `fixed_pu` or `fixed_loading` is given, that margin is not sized from the errors.
    """

    fixed_pu: float | None = None
    fixed_loading: float | None = None
    voltage_pu: ForecastErrors = field(default_factory=ForecastErrors)
    loading: ForecastErrors = field(default_factory=ForecastErrors)

    def add(self, start: datetime, voltage_pu: float, loading: float) -> None:
        """Note the errors of the slot that began then."""
        self.voltage_pu.add(start, voltage_pu)
        self.loading.add(start, loading)

    def with_margins(self, network: FeederNetwork, horizon: Horizon) -> FeederNetwork:
        """The network with each margin raised to the error that is exceeded one time in ten."""

        def sized(errors: ForecastErrors, least: float | Floats, most: float) -> Floats:
            starts_s = errors.by_start_s.keys() or [0]
            is_known = max(starts_s) - min(starts_s) >= _A_DAY_S - 60 * horizon.slot_minutes
            wanted = np.maximum(errors.spread(horizon)[2], 0 if is_known else _UNTIL_KNOWN * least)
            return np.maximum(np.minimum(wanted, most), least)

        if self.fixed_pu is None:
            most_pu = _MOST_OF_BAND * network.voltage_band
            network = replace(network, margin_pu=sized(self.voltage_pu, network.margin_pu, most_pu))
        if self.fixed_loading is None:
            share = sized(self.loading, network.margin_loading, _MOST_OF_RATING)
            network = replace(network, margin_loading=share)
        return network


def errors_of(network: FeederNetwork, planned_kw: Floats, real_kw: Floats) -> Floats:
    """By slot, the arguments of `NetworkErrors.add`. The loads are by home and slot.

    A slot in which the voltage would collapse counts as an error of 1.
    """
    is_voltage = transfer_of(network).is_voltage

    def strain(load_kw: Floats) -> Floats:
        """By slot: the deepest fall of a voltage, its highest rise, and the highest loading."""
        values = row_values(network, load_kw)
        rises_pu, loadings = values[:, is_voltage] - 1, values[:, ~is_voltage]
        return np.array(
            [-rises_pu.min(axis=1), rises_pu.max(axis=1), loadings.max(axis=1, initial=0)]
        )

    real = strain(real_kw)
    with np.errstate(invalid="ignore"):
        fall_pu, rise_pu, loading = real - strain(planned_kw)
    errors = np.column_stack([np.where(real[0] > real[1], fall_pu, rise_pu), loading])
    return np.where(np.isfinite(errors), errors, 1.0)
