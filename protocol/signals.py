"""The names of the signals that the two halves of a built-in mechanism exchange.

A signal is a key in the `numbers` or the `profiles` of a price or a plan. Those that homes send are
summed on their way up. A node ignores any signal that it does not know. docs/mechanisms.md has the
rules for each.
"""

import re
import zlib
from typing import Final

# `proximal`, from the utility.
PULL: Final = "pull"  # the ADMM penalty times the swing of all homes, as a price per kWh
FLOOR: Final = "floor"  # the least ADMM penalty of any home, per kWh and kW
WARM: Final = "warm"  # 1: start from the last committed load
SETTLED: Final = "settled"  # 1: keep the on/off choices
CHOOSE_SHARE: Final = "choose_share"  # the chance with which a settled home looks for better ones
SLOPE: Final = "slope"  # how the marginal cost rises with the load, per kWh and kW
OVERLOAD_SLOPE: Final = "overload_slope"  # the same beyond a limit, for homes of release 0.1
ROOM_UP_KW: Final = "room_up_kw"  # by slot: how much more load the tightest limit above allows
ROOM_DOWN_KW: Final = "room_down_kw"  # by slot: how much less

# `proximal`, from homes and aggregators.
SWING_KW: Final = "swing_kw"  # the most that the home's load can vary in any one slot
MOVEMENT: Final = "movement"  # the squared dual residual of ADMM, in money
RESIDUAL: Final = "residual"  # the squared primal residual at an aggregator's limit, in money
RELAXED_KW: Final = "relaxed_kw"  # by slot: the negotiated load less that of the plan offered
RELAXED_COST: Final = "relaxed_cost"  # the same difference in the home's own cost
CHOOSERS: Final = "choosers"  # 1 from each home that has on/off choices
STEPPED_KW: Final = "stepped_kw"  # the part of the swing that cannot be modulated
FLEXIBLE: Final = "flexible"  # 1 from each home that can move load, and knows mixing and repair
FLEXIBLE_KW: Final = "flexible_kw"  # the swing of the same homes

# `proximal` on a network whose limits are enforced: from the utility, and then from homes.
LOCATE: Final = "locate"  # 1: send `range_kw`, to be given a price of your own
ANCHOR_KW: Final = "anchor_kw"  # by slot: the load to stay near, in place of the last plan's
STIFFNESS: Final = "stiffness"  # by slot: the ADMM penalty, per kWh and kW
RANGE_KW: Final = "range_kw"  # by slot: the most that the home's load can vary
SETTLED_RANGE_KW: Final = "settled_range_kw"  # the same while it keeps its on/off choices

# Mixing, from the utility. Homes answer with `plan_names`.
COHORTS: Final = "cohorts"  # a home's cohort is a random ticket of its own, modulo this
OWN_COHORTS: Final = 10**6  # among so many, each of a few homes has a cohort to itself
KEEP_PLANS: Final = "keep_plans"  # send two plans in each round, and keep them for so many rounds
MIX: Final = "mix"  # how many weights there are for each cohort
WEIGHTS: Final = "weights_"  # and 0, 1, ...: the profiles that, end to end, hold all the weights
PLACE: Final = "place_"  # and a cohort: how many cohorts' weights come before its own
LOCAL_PRICE: Final = "local_per_kwh"  # in an aggregator's section: the price of its limits

# The repair stage of `proximal`, from the utility.
REPAIR: Final = "repair"  # the round in which this repair stage began
TRIES: Final = "tries"  # how many proposals to send; a fraction is the chance of one
HOLD: Final = "hold_"  # and a cohort: the number of the plan that it is to offer
TURN_SHARE: Final = "turn_share"  # the chance with which a home takes its own best answer
TOLERANCE_PER_KWH: Final = "tolerance_per_kwh"  # by slot: an overload costs no more than this
MOST_TRIES: Final = 6

# The repair stage, from homes. `plan_names` has two more.
MOVERS: Final = "movers"  # 1 from each home that would gain by taking a turn

# `optar` and `iterative-lp`.
LATEST_KW: Final = "latest_kw"  # by slot: the best answer to this price less the plan offered
REGRET: Final = "regret"  # asks for, and gives, how much the best answer would save the home
DAY: Final = "day"  # the day of daily adjustment, from 1
STEP: Final = "step"  # the share of the way that a home moves towards its best answer

# `capacity-charge`, from the utility.
PEAK_COST: Final = "peak_cost_per_kw"  # the charge on a home's highest import in the horizon

_PLAN = re.compile(r"plan_([0-9]{1,9})_([0-9])_kw")


def plan_names(cohort: int, attempt: int) -> tuple[str, str]:
    """The profile with the load of a cohort's plan, and the number with its own cost.

    In the repair stage both are differences from the plan on offer.
    """
    return f"plan_{cohort}_{attempt}_kw", f"plan_{cohort}_{attempt}_cost"


def plan_in(name: str) -> tuple[int, int] | None:
    """The cohort and the attempt of the profile with this name, if it is a cohort's plan."""
    found = _PLAN.fullmatch(name)
    return (int(found[1]), int(found[2])) if found and int(found[2]) < MOST_TRIES else None


def plan_number(round_number: int, attempt: int) -> int:
    """What a `hold_` calls a proposal. The plan at the start of the stage is 0."""
    return round_number * MOST_TRIES + attempt


def shift_name(group: str) -> str:
    """The profile that tells an aggregator how this round's holds will change its load."""
    return f"shift_{zlib.crc32(group.encode())}_kw"


def local_price_name(group: str) -> str:
    """The profile that tells an aggregator the price of its limits, while plans are mixed."""
    return f"local_{zlib.crc32(group.encode())}_per_kwh"
