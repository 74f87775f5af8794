"""What a run returns, and `result.json`. docs/results.md explains each key."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    computed_field,
    model_validator,
)

from protocol.common.arrays import Floats
from protocol.horizon import ZoneName
from protocol.messages import Status


def _array(values: Any) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except TypeError:
        array = np.zeros(())
    if array.ndim != 1 or not np.isfinite(array).all():
        raise ValueError("it must be a list of numbers")
    return array


Array = Annotated[Floats, PlainValidator(_array), PlainSerializer(lambda array: array.tolist())]


def _flow_array(values: Any) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if not array.ndim or np.isinf(array).any():
        raise ValueError("it must be lists of numbers")
    return array


# Of a power flow. A slot with no solution is NaN, and null in JSON.
FlowArray = Annotated[
    Floats,
    PlainValidator(_flow_array),
    PlainSerializer(lambda array: np.where(np.isnan(array), np.array(None), array).tolist()),
]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, from_attributes=True)


class DeviceResult(_Part):
    """One device's power by slot, its states, and what it falls short of."""

    kind: str
    name: str = ""
    power_kw: Array
    shortfall_kwh: float = 0.0
    shortfalls_kwh: dict[str, float] = {}  # by the setting that could not be met
    states: dict[str, Array] = {}  # at the end of each slot


class HomeResult(_Part):
    """One home's plan. A bill is its energy under the result's settlement, plus its own cost."""

    name: str = ""
    load_kw: Array
    own_cost: float
    devices: list[DeviceResult]
    import_envelope_kw: Array | None = None  # this and the next, where a network is enforced
    export_envelope_kw: Array | None = None
    over_limit_kwh: dict[str, float] = {}
    bill: float | None = None
    no_control_bill: float | None = None
    price_per_kwh: Array | None = None  # where an aggregator or the network makes it differ
    gain_by_ignoring: float | None = None  # this and the next are found by `settle`
    overload_by_ignoring_kw: float | None = None


class Baseline(_Part):
    """The cost and the load of the same homes with no negotiation."""

    objective: float
    peak_kw: float
    load_kw: Array
    overload_kw: float = 0.0


class LimitFault(_Part):
    """Where the plan breaks the limit of the feeder (`utility`) or of an aggregator."""

    group: str
    slots: list[int]  # counted from 0
    excess_kw: list[float]  # in those slots; negative is too much export


class RoundResult(_Part):
    """The plans of one round, and the bound and the gap as they stood after it."""

    round: int
    objective: float
    lower_bound: float | None
    gap: float | None
    overload_kw: float
    answered: int
    seconds: float
    load_kw: Array
    price_per_kwh: Array


class NetworkBus(_Part):
    """A bus with a load, a junction or other equipment, and its place in the drawing."""

    name: str
    position: tuple[float, float]
    in_band: bool  # whether the voltage band applies to it
    is_source: bool


class NetworkSection(_Part):
    """A transformer, or the lines in series between two `buses`, named after the weakest."""

    name: str
    is_transformer: bool
    buses: tuple[int, int]
    rating_a: float
    path: list[tuple[float, float]]


class NetworkHome(_Part):
    """Where a home is connected, and what it would be billed in three cases, if that was found."""

    bus: int
    phases: str
    bill_without_network: float | None = None
    bill_at_own_price: float | None = None
    bill_at_common_price: float | None = None


class NetworkBreach(_Part):
    """One kind of limit that is broken in a slot, at `places` buses or branches.

    `where` and `value` are those of the worst. A voltage is in pu, and a current in amperes.
    """

    slot: int
    kind: Literal["undervoltage", "overvoltage", "line", "transformer", "collapse"]
    where: str
    value: float
    limit: float
    places: int


class NetworkCheck(_Part):
    """The AC power flow of one set of loads. A loading is a current as a share of its rating."""

    lowest_pu: FlowArray  # this and the next five are by slot, over the whole network
    highest_pu: FlowArray
    line_a: FlowArray
    line_loading: FlowArray
    transformer_loading: FlowArray
    losses_kw: FlowArray
    home_lowest_pu: FlowArray  # this and the next two are by home, on its own phases
    home_highest_pu: FlowArray
    home_slots_outside: list[int]
    violations: list[NetworkBreach]
    voltage_pu: FlowArray | None = None  # by bus, phase and slot; None if that is too much
    loading: FlowArray | None = None  # by section and slot

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passes(self) -> bool:
        """Whether every voltage and every current is within its limits in every slot."""
        return not self.violations

    @computed_field  # type: ignore[prop-decorator]
    @property
    def outside_share(self) -> float:
        """The share of home-slots in which the home's voltage is outside the band."""
        home_slots = len(self.home_slots_outside) * len(self.lowest_pu)
        return sum(self.home_slots_outside) / max(home_slots, 1)


class NetworkResult(_Part):
    """A scenario's network, and its `checks` by name. docs/network.md explains each key."""

    voltage_band: float
    enforced: bool
    is_to_scale: bool  # whether the positions are the file's
    buses: list[NetworkBus]
    sections: list[NetworkSection]
    homes: dict[str, NetworkHome]
    checks: dict[str, NetworkCheck]
    objective_without_network: float | None = None

    def fits(self, slots: int) -> bool:
        """Whether every list is as long as it must be for this many `slots`."""
        buses, homes = len(self.buses), len(self.homes)
        places = [home.bus for home in self.homes.values()]
        places += [bus for section in self.sections for bus in section.buses]
        for check in self.checks.values():
            shapes: dict[str, set[tuple[int, ...]]]
            shapes = {key: {(homes if "home" in key else slots,)} for key, _ in check}
            shapes["voltage_pu"] = {(buses, 1, slots), (buses, 3, slots)}
            shapes["loading"] = {(len(self.sections), slots)}
            arrays = {key: value for key, value in check if isinstance(value, np.ndarray)}
            if (
                any(array.shape not in shapes[key] for key, array in arrays.items())
                or len(check.home_slots_outside) != homes
                or not all(0 <= each.slot < slots for each in check.violations)
            ):
                return False
        return bool(buses and self.checks) and all(0 <= place < buses for place in places)


class Result(_Part):
    """A negotiated plan. Values by slot are NumPy arrays, and money is in the prices' unit.

    - `status`, `reason` and `stopped_by` say how the run of `mechanism` ended, after `rounds`
      rounds, `messages` messages of `bytes` bytes in all, and `seconds` of wall time.
    - `objective` is the plan's cost and `lower_bound` the dual bound. `gap` is their relative
      difference and `gap_target` the gap that was asked for, both as shares.
    - `slot_starts`, `slot_minutes` and `timezone` give the slots.
    - `price_per_kwh` is the final price, `wholesale_per_kwh` the supply's, and `congestion_per_kwh`
      the part that is due to limits.
    - `load_kw` is the total load, and `peak_kw` its largest value. `overloads` says where it breaks
      `import_limit_kw`, `export_limit_kw` or an aggregator's limit.
    - `homes` has each home's plan by id, `baselines` the same homes without negotiation, and
      `history` each round.
    - `network` has the AC power flow of the plan and the baselines, if there is a network.
    - `left_out`, `unacknowledged` and `absent` name homes that fell silent. `repeated_requests`,
      `rejected` and `faults` count messages and injected faults.
    - `details` has the mechanism's own figures, and `settlement` names the rule of the bills.
    - `scenario`, `seed`, `synthetic`, `synthetic_prices`, `drawn_devices`, `currency`, `notes`,
      `layout`, `mechanism_table`, `gridparley_version` and `version` record what was run.
    """

    version: Literal[1] = 1
    status: Status
    reason: str
    stopped_by: str | None = None
    mechanism: str
    rounds: int
    messages: int
    bytes: int
    seconds: float
    objective: float
    lower_bound: float | None
    gap: float | None
    gap_target: float
    slot_starts: list[Annotated[datetime, PlainSerializer(datetime.isoformat, when_used="json")]]
    slot_minutes: int
    timezone: ZoneName
    price_per_kwh: Array
    wholesale_per_kwh: Array
    congestion_per_kwh: Array
    load_kw: Array
    peak_kw: float
    import_limit_kw: list[float | None] | None = None
    export_limit_kw: list[float | None] | None = None
    overloads: list[LimitFault] = []
    homes: dict[str, HomeResult]
    baselines: dict[str, Baseline]
    network: NetworkResult | None = None
    left_out: list[str] = []  # the certificate takes their plans as given
    unacknowledged: list[str] = []
    absent: list[str] = []  # never answered, so no part of the plan
    repeated_requests: int = 0
    rejected: dict[str, int] = {}  # messages, by reason
    faults: dict[str, int] = {}  # those that [faults] injected, by kind
    details: dict[str, Any] = {}  # the mechanism's own figures
    history: list[RoundResult] = []
    scenario: str = ""
    seed: int = 0
    synthetic: bool = False  # the homes' base loads are built-in shapes
    synthetic_prices: bool = False
    drawn_devices: bool = False  # a population's devices are drawn, whatever its base loads are
    currency: str = ""
    settlement: Literal["average", "posted", "common", "uplift"] = "average"
    notes: list[str] = []
    layout: dict[str, Any] = {}
    mechanism_table: dict[str, Any] = {}  # the scenario's [mechanism] that would repeat the run
    gridparley_version: str

    @model_validator(mode="after")
    def _has_a_value_for_each_slot(self) -> Self:
        parts: list[Any] = [self, *self.baselines.values(), *self.history, *self.homes.values()]
        lists = [part.load_kw for part in parts]
        lists += [device.power_kw for home in self.homes.values() for device in home.devices]
        lists += [self.price_per_kwh, self.wholesale_per_kwh, self.congestion_per_kwh]
        slots = len(self.slot_starts)
        is_outside = any(not 0 <= slot < slots for fault in self.overloads for slot in fault.slots)
        is_outside |= self.network is not None and not self.network.fits(slots)
        if not slots or is_outside or any(len(values) != slots for values in lists):
            raise ValueError(f"a list does not fit the {slots} slot_starts; run the scenario again")
        return self

    @property
    def converged(self) -> bool:
        """Whether the status is `converged`."""
        return self.status is Status.CONVERGED

    @property
    def overload_kw(self) -> float:
        """The most by which the plan breaks any limit of the feeder or an aggregator."""
        return max((abs(kw) for fault in self.overloads for kw in fault.excess_kw), default=0.0)

    @property
    def home_loads_kw(self) -> Floats:
        """A row for each home, in the order of `homes`, and a column for each slot."""
        rows = [home.load_kw for home in self.homes.values()]
        return np.array(rows).reshape(len(rows), len(self.load_kw))

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: {self.mechanism}, {len(self.homes)} homes, {self.rounds} "
            f"rounds, objective {self.objective:.6g}, peak {self.peak_kw:.4g} kW, gap {self.gap}>"
        )

    __str__ = __repr__
