"""Tell each member which of its plans counts, and at what price."""

from collections.abc import Mapping

from protocol.messages import Aggregate, Commitment, Report, Status


def commitments_for(
    reports: Mapping[str, Report],
    status: Status,
    price_per_kwh: list[float],
    home_prices: Mapping[str, list[float]] | None = None,
) -> dict[str, Commitment]:
    """For each member, the commitment that names its report.

    A home in `home_prices` gets that price in place of the common one, and an aggregator gets
    those of the homes below it.
    """
    own = home_prices or {}

    def below(report: Report) -> dict[str, list[float]] | None:
        homes = (report.plans or ()) if isinstance(report, Aggregate) else ()
        return {home: own[home] for home in homes if home in own and home not in reports} or None

    return {
        name: Commitment(
            negotiation=report.negotiation,
            round=report.round,
            status=status,
            load_kw=report.load_kw,
            price_per_kwh=own.get(name, price_per_kwh),
            home_prices=below(report),
        )
        for name, report in reports.items()
    }
