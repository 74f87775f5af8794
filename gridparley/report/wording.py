"""What a report says in words. It claims no more than the result proves."""

from collections.abc import Iterator, Mapping
from decimal import ROUND_UP, Context

from gridparley.formatting import amount, counted
from gridparley.report.grid.wording import (
    breaches,
    is_bound_linearised,
    network_clause,
    unsafe_slots,
)
from gridparley.report.violations import Violation, power_overload_kw, violations
from gridparley.result import Result, RoundResult
from gridparley.testbed.days.result import HOMES, EventOutcome, LimitExcess, Metered, MeteredResult
from gridparley.testbed.days.totals import is_agreed
from gridparley.testbed.layout import ControlMode
from protocol.messages import Status
from protocol.topics import UTILITY

_OPENINGS = {
    Status.CONVERGED: "the negotiated plan",
    Status.ROUND_LIMIT: "the negotiation did not converge: its plan",
    Status.LIMIT_INFEASIBLE: "no plan within the limits was found: the nearest",
    Status.NO_QUORUM: "too few homes answered, so nothing was agreed",
}
_HOW_CONTROLLED = {
    ControlMode.PLAN: "Each day was planned once, on forecasts, and the devices kept to that plan.",
    ControlMode.LIVE: "The field's own home and utility services ran simulated houses.",
}
CURTAILMENTS = "Curtailments"
_WARNING = "Warning: "
_NOTABLE_KWH = 0.05


def answer(result: Result) -> str:
    """The peak, the cost and the certified gap, in one sentence."""
    opening = _OPENINGS[Status.CONVERGED if is_agreed(result) else result.status]
    if result.status is Status.NO_QUORUM:
        return _sentence(result, opening)
    return _sentence(result, f"{opening} {_figures(result)}{network_clause(result)}")


def answer_so_far(result: Result) -> str:
    """The same of a negotiation that has not ended."""
    if not result.history:
        return "The negotiation has opened, and no round has closed yet."
    latest, cost = result.history[-1], money(result.objective, result.currency)
    text = f"round {latest.round} peaks at {kilowatts(result.peak_kw)} and costs {cost}"
    if latest.overload_kw:
        text += f", breaking a limit by {kilowatts(latest.overload_kw)}"
    if latest.gap is not None and first_within_limits(result) is not None:
        text += f"; the best plan so far is certified within {gap_text(latest.gap)} of the optimum"
    return _sentence(result, f"nothing is agreed yet: {text}")


def first_within_limits(result: Result) -> int | None:
    """The round from which the gap certifies a plan."""
    return next((each.round for each in result.history if not each.overload_kw), None)


def round_text(latest: RoundResult, currency: str) -> str:
    """A round's peak, cost and gap, for the replay."""
    text = f"peak {kilowatts(latest.load_kw.max())}, cost {money(latest.objective, currency)}"
    if latest.overload_kw:
        return f"{text}, over a limit by {kilowatts(latest.overload_kw)}"
    return text if latest.gap is None else f"{text}, gap {gap_text(latest.gap)}"


def best_of(results: Mapping[str, Result]) -> Result:
    """The cheapest of the soundest: with a plan, within the limits, converged."""
    return min(
        results.values(),
        key=lambda result: (
            result.status is Status.NO_QUORUM,
            result.overload_kw,
            unsafe_slots(result) > 0,
            not result.converged,
            result.objective,
        ),
    )


def comparison_answer(results: Mapping[str, Result]) -> str:
    """How many mechanisms converged, and what the best achieved, in one sentence."""
    best = best_of(results)
    if best.status is Status.NO_QUORUM:
        return answer(best)
    converged = sum(result.converged for result in results.values())
    opening = f"{converged or 'none'} of {counted(results, 'mechanism')} converged"
    text = f"{opening}; the best plan, by {best.mechanism}, {_figures(best)}"
    return _sentence(best, text + network_clause(best))


def money(value: float, currency: str) -> str:
    """An amount with its currency."""
    return f"{amount(value)} {currency}".rstrip()


def kilowatts(power_kw: float) -> str:
    """A power with its unit, to as many digits as matter."""
    return f"{power_kw:,.1f} kW" if abs(power_kw) >= 1 else f"{power_kw:.2g} kW"


def gap_text(gap: float) -> str:
    """To two digits, rounded up, so that "within" stays true."""
    percent = Context(prec=2, rounding=ROUND_UP).create_decimal(f"{max(100 * gap, 0.001):.9g}")
    return f"{percent:f}%"


def change(value: float, before: float) -> str:
    """Against no control. A share of something that is not positive would mislead."""
    if min(value, before) <= 0:
        return f"against {amount(before)} with no control"
    share = value / before - 1
    if abs(share) < 0.0005:
        return "the same as with no control"
    size = f"{abs(share):.0%}" if abs(share) >= 0.1 else f"{abs(share):.1%}"
    return f"{size} {'above' if share > 0 else 'below'} no control"


def caveats(result: Result) -> Iterator[str]:
    """What a reader should know before trusting the figures."""
    if result.synthetic:
        yield f"The homes are synthetic: built-in load shapes and devices, seed {result.seed}."
    elif result.drawn_devices:
        yield f"The base loads are metered, but the devices are drawn, with seed {result.seed}."
    if result.synthetic_prices:
        yield "The prices are synthetic."
    if isinstance(result, MeteredResult):
        yield _HOW_CONTROLLED[result.control]
    yield from (f"{note}." for note in result.notes if note.startswith(_WARNING))


def notes(result: Result) -> list[str]:
    """What was assumed or mended in the input. Warnings are among the `caveats` instead."""
    return [f"{note}." for note in result.notes if not note.startswith(_WARNING)]


def metered_answer(result: MeteredResult) -> str:
    """What the meters showed of the peak, the cost and the limits, in one sentence."""
    real, free = result.realised, result.no_control
    text = (
        f"the meters peaked at {kilowatts(real.peak_kw)} ({change(real.peak_kw, free.peak_kw)}) "
        f"and the energy cost {money(real.cost, result.currency)} ({change(real.cost, free.cost)})"
    )
    if real.overload_kw:
        text += f"; a limit was exceeded by up to {kilowatts(real.overload_kw)}"
    elif shared_limits(real):
        text += "; every limit held" if not result.network else "; every limit in kW held"
    text += network_clause(result, "metered")
    if real.missed_kwh and real.missed_kwh >= _NOTABLE_KWH:
        text += f"; deadlines were missed by {real.missed_kwh:,.1f} kWh"
        text += f" ({free.missed_kwh:,.1f} with no control)"
    return _sentence(result, text)


def shared_limits(metered: Metered) -> list[LimitExcess]:
    """How the limits of the feeder and of the aggregators were kept."""
    return [each for each in metered.over_limits or () if each.group != HOMES]


def limit_name(excess: LimitExcess) -> str:
    """Such as "the feeder's import limit"."""
    whose = {UTILITY: "the feeder's", HOMES: "the homes' own"}.get(
        excess.group, f"{excess.group}'s"
    )
    return f"{whose} {excess.direction} limit"


def metered_faults(result: MeteredResult) -> Iterator[Violation]:
    """The events, the limits that the meters exceeded, and what the householders went without."""
    if result.events:
        yield Violation(CURTAILMENTS, [_event_text(event) for event in result.events])
    exceeded = [
        f"{limit_name(each)} in {counted(each.slots, 'slot')} ({each.slots_beyond_1_percent:,} "
        f"by more than 1%), by up to {kilowatts(each.worst_kw)} and by "
        f"{each.energy_kwh:,.2f} kWh in all"
        for each in result.realised.over_limits or ()
        if each.slots
    ]
    if exceeded:
        yield Violation("Exceeded at the meters", exceeded)
    yield from (Violation(*each) for each in breaches(result, "metered"))
    missed = [
        f"{name}: {device.name or _label(device.kind, number)} missed {key} by {kwh:.3g} kWh"
        for name, home in (result.metered_homes or result.homes).items()
        for number, device in enumerate(home.devices, start=1)
        for key, kwh in device.shortfalls_kwh.items()
    ]
    if missed:
        yield Violation("Shortfalls", missed)


def _label(kind: str, number: int) -> str:
    """As a live home's log names a device: a plugin without its file."""
    return f"{kind.rpartition(':')[2]}-{number}"


def _event_text(event: EventOutcome) -> str:
    limits_kw = {"import": event.import_limit_kw, "export": event.export_limit_kw}
    limits = " and ".join(f"{way} to {kw:g} kW" for way, kw in limits_kw.items() if kw is not None)
    return (
        f"Limiting {limits} from {event.start:%a %H:%M} until {event.end:%a %H:%M} "
        f"{'succeeded' if event.is_held else 'failed'}: the peak was {kilowatts(event.peak_kw)} "
        f"({kilowatts(event.no_control_peak_kw)} with no control), and the feeder carried "
        f"{abs(event.delivered_kwh):,.1f} kWh {'more' if event.delivered_kwh < 0 else 'less'}"
    )


def faults(result: Result) -> Iterator[Violation]:
    """The plan's violations, and the faults of its messages."""
    if isinstance(result, MeteredResult):
        yield from metered_faults(result)
        # What the plans foresaw matters less than what happened.
        yield from (
            Violation(f"In the plans: {heading[0].lower()}{heading[1:]}", items)
            for heading, items in violations(result)
            if heading != "Shortfalls"
        )
    else:
        yield from violations(result)
    if result.faults:
        yield Violation("The scenario's faults", _counts(result.faults))
    if result.rejected:
        yield Violation("Messages set aside", _counts(result.rejected))
    if result.repeated_requests:
        yield Violation("Asked again", [counted(result.repeated_requests, "request")])


def _counts(counts: Mapping[str, int]) -> list[str]:
    return [f"{kind.replace('_', ' ')}: {count:,}" for kind, count in counts.items()]


def _figures(result: Result) -> str:
    peak, cost = kilowatts(result.peak_kw), money(result.objective, result.currency)
    if before := result.baselines.get("no_control"):
        peak += f" ({change(result.peak_kw, before.peak_kw)})"
    text = f"peaks at {peak} and costs {cost}"
    if result.absent:
        text += f" without {counted(result.absent, 'home')} that never answered"
    if over_kw := power_overload_kw(result):
        return f"{text}, and it breaks a limit by {kilowatts(over_kw)}"
    if result.overloads:
        return f"{text}, and it breaks a limit of the network"
    if result.gap is None:
        return f"{text}, with no certificate of how near the optimum that is"
    text += f", certified within {gap_text(result.gap)} of the optimum"
    if is_bound_linearised(result):
        text += " under the linearised limits and their margins"
    if result.left_out:
        text += f" if the plans of {counted(result.left_out, 'member')} are taken as given"
    return text


def _sentence(result: Result, text: str) -> str:
    made_up = [("homes", result.synthetic), ("prices", result.synthetic_prices)]
    if what := " and ".join(name for name, is_synthetic in made_up if is_synthetic):
        text = f"with synthetic {what}, {text}"
    return f"{text[0].upper()}{text[1:]}."
