"""Each home's own plan, which a leader needs where a network's limits are enforced."""

from collections.abc import Mapping
from dataclasses import replace

from protocol.messages import Aggregate, Price, Report
from utility_node.market.totals import Totals, add_up


def by_home(reports: Mapping[str, Report]) -> dict[str, Report]:
    """The members' reports, with each itemised sum taken apart. Any other sum stays whole."""
    below: dict[str, Report] = {}
    direct: dict[str, Report] = {}
    for name, report in reports.items():
        if isinstance(report, Aggregate) and report.plans is not None:
            below |= report.plans
        else:
            direct[name] = report
    return dict(sorted((below | direct).items()))


def add_up_by_home(reports: Mapping[str, Report], price: Price, slot_hours: float) -> Totals:
    """Sum a round in which homes have prices of their own, each home's terms at its own price."""
    members, homes = add_up(reports, price, slot_hours), by_home(reports)
    totals = add_up(homes, price, slot_hours)
    fixed = [
        report
        for name, report in homes.items()
        if report.round != price.round and name not in (price.home_prices or ())
    ]
    return replace(
        totals,
        reports=members.reports,
        answered=totals.answered + sum(getattr(report, "answered", 1) for report in fixed),
        roster=members.roster,
        overloads=members.overloads,
        sections=members.sections,
    )
