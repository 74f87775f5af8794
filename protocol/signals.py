"""The names of the signals that the two halves of a built-in mechanism exchange.

A signal is a key in the `numbers` or the `profiles` of a price or a plan. Those that homes send are
summed on their way up. A node ignores any signal that it does not know. docs/mechanisms.md has the
rules for each.
"""

from typing import Final

# `proximal`, from the utility.
PULL: Final = "pull"  # the ADMM penalty times the swing of all homes, as a price per kWh
FLOOR: Final = "floor"  # the least ADMM penalty of any home, per kWh and kW
WARM: Final = "warm"  # 1: start from the last committed load
SETTLED: Final = "settled"  # 1: keep the on/off choices
CHOOSE_SHARE: Final = "choose_share"  # the chance with which a home looks for better choices
SLOPE: Final = "slope"  # how the marginal cost rises with the load, per kWh and kW
OVERLOAD_SLOPE: Final = "overload_slope"  # the same, for load beyond the room under a limit
ROOM_UP_KW: Final = "room_up_kw"  # by slot: how much more load the tightest limit above allows
ROOM_DOWN_KW: Final = "room_down_kw"  # by slot: how much less

# `proximal`, from homes and aggregators.
SWING_KW: Final = "swing_kw"  # the most that the home's load can vary in any one slot
MOVEMENT: Final = "movement"  # the squared dual residual of ADMM, in money
RESIDUAL: Final = "residual"  # the squared primal residual at an aggregator's limit, in money
RELAXED_KW: Final = "relaxed_kw"  # by slot: the relaxed plan's load less the real plan's
RELAXED_COST: Final = "relaxed_cost"  # the same difference in the home's own cost
CHOOSERS: Final = "choosers"  # 1 from each home that has on/off choices

# `optar` and `iterative-lp`.
LATEST_KW: Final = "latest_kw"  # by slot: the best answer to this price less the plan offered
REGRET: Final = "regret"  # asks for, and gives, how much the best answer would save the home
DAY: Final = "day"  # the day of daily adjustment, from 1
STEP: Final = "step"  # the share of the way that a home moves towards its best answer

# `capacity-charge`, from the utility.
PEAK_COST: Final = "peak_cost_per_kw"  # the charge on a home's highest import in the horizon
