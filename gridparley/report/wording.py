"""What a report says in words. It claims no more than the result proves."""

from collections.abc import Iterator, Mapping
from decimal import ROUND_UP, Context

from gridparley.formatting import amount, counted
from gridparley.report.violations import Violation, violations
from gridparley.result import Result, RoundResult
from protocol.messages import Status

_OPENINGS = {
    Status.CONVERGED: "the negotiated plan",
    Status.ROUND_LIMIT: "the negotiation did not converge: its plan",
    Status.LIMIT_INFEASIBLE: "no plan within the limits was found: the nearest",
    Status.NO_QUORUM: "too few homes answered, so nothing was agreed",
}


def answer(result: Result) -> str:
    """The peak, the cost and the certified gap, in one sentence."""
    opening = _OPENINGS[result.status]
    if result.status is Status.NO_QUORUM:
        return _sentence(result, opening)
    return _sentence(result, f"{opening} {_figures(result)}")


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
    return _sentence(best, f"{opening}; the best plan, by {best.mechanism}, {_figures(best)}")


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
    if result.synthetic_prices:
        yield "The prices are synthetic."
    if realised := getattr(result, "realised", None):
        yield (
            "Each day was planned on forecasts, and certified alone. The meters showed a peak of "
            f"{kilowatts(realised.peak_kw)} and a cost of {money(realised.cost, result.currency)}."
        )
    yield from (f"Note: {note}." for note in result.notes)


def faults(result: Result) -> Iterator[Violation]:
    """The plan's violations, and those of the network."""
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
    if result.overload_kw:
        return f"{text}, and it breaks a limit by {kilowatts(result.overload_kw)}"
    if result.gap is None:
        return f"{text}, with no certificate of how near the optimum that is"
    text += f", certified within {gap_text(result.gap)} of the optimum"
    if result.left_out:
        text += f" if the plans of {counted(result.left_out, 'member')} are taken as given"
    return text


def _sentence(result: Result, text: str) -> str:
    made_up = [("homes", result.synthetic), ("prices", result.synthetic_prices)]
    if what := " and ".join(name for name, is_synthetic in made_up if is_synthetic):
        text = f"with synthetic {what}, {text}"
    return f"{text[0].upper()}{text[1:]}."
