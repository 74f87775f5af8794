"""What the terminal and the page say of a network."""

from collections.abc import Callable, Iterator

import numpy as np

from gridparley.formatting import amount, counted
from gridparley.result import NetworkBreach, NetworkCheck, NetworkHome, Result
from protocol.common.arrays import Floats

CHECK_LABELS = {
    "no_control": "no control",
    "price_only": "wholesale price alone",
    "plan": "negotiated",
    "metered_no_control": "metered, no control",
    "metered": "metered",
}
_HALF_A_CENT = 0.005
_HEADINGS = {
    "collapse": "More load than the network can carry at any voltage",
    "undervoltage": "Voltage under the band",
    "overvoltage": "Voltage over the band",
    "line": "Lines over their rating",
    "transformer": "Transformers over their rating",
}


def checks_of(result: Result) -> dict[str, NetworkCheck]:
    """The result's checks, from no control to what came of the negotiation."""
    checks = result.network.checks if result.network else {}
    return {name: checks[name] for name in CHECK_LABELS if name in checks}


def unsafe_slots(result: Result, name: str = "plan") -> int:
    """In how many slots the loads of the check `name` break a limit of the network."""
    check = checks_of(result).get(name)
    return len({breach.slot for breach in check.violations}) if check else 0


def network_clause(result: Result, name: str = "plan") -> str:
    """How a check went, to end a sentence with. It is empty if there is no such check."""
    if name not in checks_of(result):
        return ""
    if slots := unsafe_slots(result, name):
        return f"; the network's limits are broken in {counted(slots, 'slot')}"
    return "; every voltage and cable is within its limits"


def is_bound_linearised(result: Result) -> bool:
    """Whether the bound is of a network's tangents and margins, and not of its true limits."""
    return isinstance(result.details.get("network"), dict)


def bound_without_margin(result: Result) -> float | None:
    """The bound for plans that may use all of the network's margins, if it is known."""
    known = result.details["network"] if is_bound_linearised(result) else {}
    return bound if isinstance(bound := known.get("bound_without_margin"), float) else None


def check_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """Headings, with a column for each check, and a row for each figure."""
    columns = {CHECK_LABELS[name]: dict(_figures(result, name)) for name in checks_of(result)}
    labels = dict.fromkeys(label for column in columns.values() for label in column)
    rows = [[label, *(column.get(label, "0") for column in columns.values())] for label in labels]
    return ["AC power flow", *columns], rows


def _figures(result: Result, name: str) -> Iterator[tuple[str, str]]:
    check = checks_of(result)[name]
    yield "lowest voltage (pu)", _overall(np.min, check.lowest_pu, "{:.3f}")
    yield "highest voltage (pu)", _overall(np.max, check.highest_pu, "{:.3f}")
    yield "highest line current (A)", _overall(np.max, check.line_a, "{:,.0f}")
    yield "highest line loading", _overall(np.max, check.line_loading, "{:.0%}")
    if result.network and any(each.is_transformer for each in result.network.sections):
        yield "transformer loading", _overall(np.max, check.transformer_loading, "{:.0%}")
    yield "losses (kWh)", _overall(np.sum, check.losses_kw * result.slot_minutes / 60, "{:,.1f}")
    yield "home-slots outside the band", f"{check.outside_share:.2%}"
    yield "slots that break a limit", f"{unsafe_slots(result, name):,}"
    if collapses := int(np.isnan(check.lowest_pu).sum()):
        yield "of which have no solution", f"{collapses:,}"


def limits_text(result: Result) -> str:
    """The limits that the checks go by."""
    assert result.network is not None
    how = "Plans must keep" if result.network.enforced else "Plans are only checked against"
    return f"{how} a voltage band of ±{100 * result.network.voltage_band:g}% and every rating."


def breaches(result: Result, name: str) -> Iterator[tuple[str, list[str]]]:
    """A heading for each kind of limit that a check breaks, and the slots in which it does."""
    found = check.violations if (check := checks_of(result).get(name)) else []
    for kind, heading in _HEADINGS.items():
        if items := [_breach(result, each) for each in found if each.kind == kind]:
            yield heading, items


def location_text(result: Result) -> str:
    """What the network costs in all, and the homes for which it matters most, if that is known."""
    network, homes = result.network, located_homes(result)
    if network is None or network.objective_without_network is None or not homes:
        return ""
    without = network.objective_without_network
    more = result.objective - without
    # A share of a cost that is not positive would mislead.
    change = f"{round(more / without, 3) + 0.0:+.1%}" if without > 0 else signed(more)
    costs = (
        f"The plan costs {amount(result.objective)}, against {amount(without)} with no network "
        f"({change})."
    )
    if all(
        abs((bill or 0) - (home.bill_without_network or 0)) < _HALF_A_CENT
        for home in homes.values()
        for bill in (home.bill_at_own_price, home.bill_at_common_price)
    ):
        return f"{costs} The network changes no home's bill by as much as 0.01."

    def spread(key: str) -> str:
        more = {name: getattr(x, key) - (x.bill_without_network or 0) for name, x in homes.items()}
        least, most = min(more, key=lambda x: more[x]), max(more, key=lambda x: more[x])
        return f"{signed(more[least])} ({least}) to {signed(more[most])} ({most})"

    return (
        f"{costs} The network changes a home's bill by {spread('bill_at_own_price')} at "
        f"its own price, and by {spread('bill_at_common_price')} at one common price."
    )


def located_homes(result: Result) -> dict[str, NetworkHome]:
    """The homes whose bills with and without the network are known."""
    homes = result.network.homes if result.network else {}
    return {name: home for name, home in homes.items() if home.bill_without_network is not None}


def signed(money: float) -> str:
    """A change in a bill."""
    return f"{round(money, 2) + 0.0:+,.2f}"


def _overall(combine: Callable[[Floats], float], values: Floats, form: str) -> str:
    """A figure of only the slots that have a solution would flatter the worst loads."""
    return "collapse" if np.isnan(values).any() else form.format(combine(values))


def _breach(result: Result, breach: NetworkBreach) -> str:
    when = f"{result.slot_starts[breach.slot]:%a %H:%M}"
    if breach.kind == "collapse":
        return when
    if breach.kind.endswith("voltage"):
        return f"{when} ({breach.value:.4f} pu at bus {breach.where})"
    return f"{when} ({breach.value:,.1f} A of {round(breach.limit, 2):,g} in {breach.where})"
