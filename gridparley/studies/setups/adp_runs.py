"""The ten runs of Liang's Table 3.3, and one more with block rates and additive demand.

The table's values are the paper's. It shows its random processes only as plots, so their shapes
follow its prose and the rest (task sizes, delays, noise, the start) is our choice.
"""

from dataclasses import dataclass, replace

import numpy as np

from home_node.methods.tasks.convex_tariffs import BlockRates
from home_node.methods.tasks.days import Outlook
from home_node.methods.tasks.home import Storage, TaskHome
from protocol.common.arrays import Floats

PERIODS = 12

_MEAN_PRICE = 0.3
_TASK_KWH = (1, 2, 3)
_ARRIVAL_PHASES = (-1, 0, 1)  # periods after the price
_DELAY_CHANCE = ((0.2, 0.4, 0.4), (0.1, 0.3, 0.6), (0.1, 0.2, 0.7))
_PRICE_NOISE = {-0.04: 0.25, 0.0: 0.5, 0.04: 0.25}
_GENERATION_KWH = np.arange(4.0)


@dataclass(frozen=True)
class AdpRun:
    """Each swing is the paper's "spread", read as the distance from the mean to the peak."""

    price_swing: float = 0.25
    generation_kwh: float = 0
    generation_swing_kwh: float = 0
    arrival_chance: float = 0.55
    arrival_swing: float = 0.45
    capacity_kwh: float = 4
    deferral_cost: float = 0.05
    lost_arrival_cost: float = 0.4
    missed_cost: float = 0.75
    second_block_rise: float = 0  # on what is bought beyond 3 kWh
    additive: tuple[tuple[int, ...], ...] = ()
    least_delay: int = 1  # in periods

    def more_patient(self) -> "AdpRun":
        """Another reading of what the paper leaves open, too large for exact induction.

        Tasks may wait three periods longer, and the penalties are for a task of the mean 2 kWh.
        """
        return replace(
            self,
            least_delay=self.least_delay + 3,
            deferral_cost=self.deferral_cost / 2,
            lost_arrival_cost=self.lost_arrival_cost / 2,
            missed_cost=self.missed_cost / 2,
        )

    def home(self) -> TaskHome:
        wave = _wave()
        prices = _MEAN_PRICE + self.price_swing * wave * np.abs(wave)  # sharp peak and valley
        return TaskHome(
            task_kwh=_TASK_KWH,
            tariffs=[BlockRates([price, price + self.second_block_rise], [3]) for price in prices],
            max_delay=self.least_delay - 1 + len(_DELAY_CHANCE[0]),
            deferral_cost=self.deferral_cost,
            lost_arrival_cost=self.lost_arrival_cost,
            missed_cost=self.missed_cost,
            additive=self.additive,
            storage=Storage(self.capacity_kwh, self.capacity_kwh / 2, self.capacity_kwh / 2),
        )

    def outlook(self, home: TaskHome) -> Outlook:
        waves = np.column_stack([_wave(phase) for phase in _ARRIVAL_PHASES])
        arrival = np.clip(self.arrival_chance + self.arrival_swing * waves, 0, 1)
        generation_kwh = self.generation_kwh - self.generation_swing_kwh * _wave()
        return Outlook(
            home,
            arrival[:, :, None] * np.pad(_DELAY_CHANCE, ((0, 0), (self.least_delay - 1, 0))),
            generation_kwh=_GENERATION_KWH,
            # The whole kWh on either side of the mean, with chances that keep the mean.
            generation_chance=np.maximum(1 - np.abs(generation_kwh[:, None] - _GENERATION_KWH), 0),
            price_shift_per_kwh=list(_PRICE_NOISE),
            price_shift_chance=list(_PRICE_NOISE.values()),
        )


def _wave(delay: int = 0) -> Floats:
    """1 in the sixth period, the paper's peak, and -1 in the twelfth."""
    return -np.cos(2 * np.pi * (np.arange(1, PERIODS + 1) - delay) / PERIODS)


RUNS = (
    AdpRun(price_swing=0.1, lost_arrival_cost=0.15, missed_cost=50),
    AdpRun(lost_arrival_cost=0.15, missed_cost=50),
    AdpRun(lost_arrival_cost=0.15),
    AdpRun(),
    AdpRun(deferral_cost=0.25, lost_arrival_cost=0.5),
    AdpRun(generation_kwh=0.75, generation_swing_kwh=0.5),
    AdpRun(generation_kwh=1.5, generation_swing_kwh=0.5),
    AdpRun(arrival_swing=0.15),
    AdpRun(arrival_chance=0.3, arrival_swing=0.15),
    AdpRun(capacity_kwh=8),
)
BLOCK_RATE_RUN = replace(RUNS[5], second_block_rise=0.15, additive=((0, 1),))
