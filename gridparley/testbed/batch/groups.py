"""Which homes a batch can hold, and how they are split into groups that share their columns."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gridparley.testbed.batch.devices.forms import build_devices, device_fits, form_of, work_of
from gridparley.testbed.batch.model import BatchModel
from gridparley.testbed.batch.program import BatchProgram, Meters
from gridparley.testbed.batch.solver.solve import compiled_kernel
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.settings import ProfileValue, per_slot

_IDLE_WORK = 40  # what a group costs in itself, in the units of `work_of`
# The most homes in a group at 96 slots. NumPy needs many, to outweigh the cost of each call.
_MOST_COMPILED, _MOST_BY_NUMPY, _IDLE_HOMES_BY_NUMPY = 512, 1280, 400


def home_fits(home: Home, horizon: Horizon, wholesale_per_kwh: Floats) -> bool:
    """Whether a batch can hold this home: its devices must fit, and its bill must be convex."""
    if home.peak_cost_per_kw or home.inverter_kw or not all(map(device_fits, home.devices)):
        return False
    if not home.needs_wholesale:
        return True
    terms = home.retail_terms(horizon, wholesale_per_kwh)
    return bool((terms.import_per_kwh >= terms.export_per_kwh).all())


@dataclass
class _Group:
    forms: Counter[str]
    work: float
    homes: list[Home]


def grouped(homes: Sequence[Home], horizon: Horizon) -> list[list[Home]]:
    """Homes with the same forms of devices. A few join a group with more, if that is quicker."""
    alike = defaultdict(list)
    for home in homes:
        alike[tuple(sorted(map(form_of, home.devices)))].append(home)
    kernel = compiled_kernel()
    lanes, idle_homes = (kernel[1], 0) if kernel else (1, _IDLE_HOMES_BY_NUMPY)

    def effort(work: float, count: int) -> float:
        return _IDLE_WORK + work * (idle_homes + lanes * math.ceil(count / lanes))

    groups: list[_Group] = []
    for forms in sorted(alike, key=lambda forms: (-len(forms), forms)):
        own = _Group(Counter(forms), 1 + sum(map(work_of, alike[forms][0].devices)), alike[forms])
        host, least = None, effort(own.work, len(own.homes))
        for group in (group for group in groups if own.forms <= group.forms):
            count = len(group.homes)
            added = effort(group.work, count + len(own.homes)) - effort(group.work, count)
            if added < least:
                host, least = group, added
        if host is None:
            groups.append(own)
        else:
            host.homes += own.homes
    most = (_MOST_COMPILED if kernel else _MOST_BY_NUMPY) * 96 / horizon.slots
    parts = []
    for own_homes in (group.homes for group in groups):
        size = lanes * math.ceil(len(own_homes) / math.ceil(len(own_homes) / most) / lanes)
        parts += [own_homes[at : at + size] for at in range(0, len(own_homes), size)]
    return parts


def program_of(homes: Sequence[Home], horizon: Horizon, wholesale_per_kwh: Floats) -> BatchProgram:
    """The problems of one group of homes.

    Raises:
        InputError: A home cannot be planned over this horizon.
    """
    places = defaultdict(list)  # by a form, and how many of it the home has before this one
    for row, home in enumerate(homes):
        forms = [form_of(device) for device in home.devices]
        for number, form in enumerate(forms):
            places[form, forms[:number].count(form)].append((row, number))
    try:
        base_kw = np.array([per_slot(h.base_load_kw, horizon, "base_load_kw") for h in homes])
        model = BatchModel(horizon, base_kw, _meters(homes, horizon, wholesale_per_kwh))
        for _, owned in sorted(places.items()):
            devices, (rows, numbers) = [homes[r].devices[n] for r, n in owned], np.array(owned).T
            model.begin_device(rows, numbers, devices)
            build_devices(model, devices)
    except InputError:
        for home in homes:
            home.at_wholesale(wholesale_per_kwh).program(horizon)  # its error names the place
        raise
    return model.compile()


def _meters(homes: Sequence[Home], horizon: Horizon, wholesale_per_kwh: Floats) -> Meters:
    def stacked(keys: tuple[str, ...], values_of: Callable[[Home], Floats]) -> Floats:
        """Most homes share their terms, so each is worked out once."""
        known: dict[object, int] = {}
        distinct: list[Floats] = []
        places = []
        for home in homes:
            given = tuple(_identity(getattr(home, key)) for key in keys)
            if given not in known:
                known[given] = len(distinct)
                distinct.append(values_of(home))
            places.append(known[given])
        if len(distinct) == 1:
            return np.broadcast_to(distinct[0], (len(homes), *distinct[0].shape))
        return np.array(distinct)[places]

    def limit_kw(key: str, sign: float) -> Floats:
        def laid(home: Home) -> Floats:
            return sign * per_slot(
                np.inf if (kw := getattr(home, key)) is None else kw, horizon, key
            )

        return stacked((key,), laid)

    def retail(home: Home) -> Floats:
        terms = home.retail_terms(horizon, wholesale_per_kwh)
        return np.array([terms.import_per_kwh, terms.export_per_kwh])

    per_kwh = stacked(("import_fee_per_kwh", "vat", "export_price_per_kwh"), retail)
    return Meters(
        limit_kw("export_limit_kw", -1.0),
        limit_kw("import_limit_kw", 1.0),
        per_kwh[:, 0],
        per_kwh[:, 1],
    )


def _identity(profile: ProfileValue | None) -> object:
    return profile if profile is None or isinstance(profile, float) else (id(profile),)
