"""The documents that ENTSO-E's Transparency Platform gives as XML: prices, or why it has none."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

import numpy as np

from gridparley.data import words
from gridparley.data.formats.blocks import Block, from_blocks, xml_number
from gridparley.data.limits import MAX_INTERVALS
from gridparley.data.options import ReadOptions, find_series, remedy, which_series
from gridparley.data.readings import SOLE_HOME, Readings
from gridparley.data.times.iso8601 import duration_seconds, instant_seconds
from gridparley.data.units import find_unit
from gridparley.data.unpublished import not_published
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

PRICES, ACKNOWLEDGEMENT = "Publication_MarketDocument", "Acknowledgement_MarketDocument"
_DAY_AHEAD = "price"  # the name of the coupled day-ahead auction's series
_NAMES_ANOTHER_AUCTION = re.compile(
    r"sequence\W*(?!1$)\d|intraday|contract|minutes|^\d$(?<!1)", re.I
)
_COUPLED_BY_QUARTER_HOURS_S = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()


def read_entsoe(root: Element, options: ReadOptions) -> Readings:
    """The day-ahead price, unless `series` names another auction. Raises ValueError too.

    Another auction's prices never stand in for those that are wanted.
    """
    if root.tag == ACKNOWLEDGEMENT:
        raise _refusal(root)
    blocks = _one_resolution(list(_blocks(root)))
    available = list(dict.fromkeys(block.series for block in blocks))
    asked = options.series or ""
    wanted = asked if _NAMES_ANOTHER_AUCTION.search(asked) else _DAY_AHEAD
    if not available:
        raise not_published("the document has no time series")
    if not (found := find_series(wanted, available)):
        missing = "day-ahead price" if wanted == _DAY_AHEAD else words.quote(wanted)
        raise not_published(
            f"there is no {missing}, but only {words.listing(available)}; to read that, "
            f"{remedy('series', available[0])}"
        )
    if len(found) > 1:
        raise which_series(available, asked)
    _check_one_area(root)
    chosen = options.model_copy(update={"series": None if wanted == _DAY_AHEAD else wanted})
    return from_blocks("entsoe-xml", blocks, _DAY_AHEAD, options.timezone or "UTC", chosen, [])


def _refusal(root: Element) -> InputError:
    """The platform gives code 999 for a bad request too, so only the text tells them apart."""
    reason = " ".join(" ".join(each.text or "" for each in root.findall("Reason/text")).split())
    if "no matching data" in reason.lower():
        return not_published(f"ENTSO-E says: {reason}")
    return InputError(f"ENTSO-E refused the request ({reason or 'no reason given'}); correct it")


def _check_one_area(root: Element) -> None:
    areas = sorted({each.text or "" for each in root.findall("TimeSeries/in_Domain.mRID")})
    if len(areas) > 1:
        raise InputError(f"it holds the areas {words.listing(areas)}; download one at a time")


def _auction(series: Element) -> str:
    """Contract A01 is day-ahead and A07 intraday. Sequence 2 is EXAA's earlier auction."""
    contract = (series.findtext("contract_MarketAgreement.type") or "A01").strip()
    position = series.findtext("classificationSequence_AttributeInstanceComponent.position")
    sequence = (position or "1").strip()
    if contract == "A01":
        return _DAY_AHEAD if sequence == "1" else f"sequence {sequence}"
    return f"intraday {sequence}" if contract == "A07" else f"contract {contract} {sequence}"


def _blocks(root: Element) -> Iterator[Block]:
    total = 0
    for series in root.findall("TimeSeries"):
        currency = series.findtext("currency_Unit.name")
        unit = find_unit(f"{currency}/{series.findtext('price_Measure_Unit.name')}")
        if unit is None or unit.kind != "prices":
            raise ValueError("a TimeSeries has no currency and unit of price")
        for period in series.findall("Period"):
            step = duration_seconds(period.findtext("resolution"))
            start = instant_seconds(period.findtext("timeInterval/start"))
            end = instant_seconds(period.findtext("timeInterval/end"))
            if end <= start:
                raise ValueError("a Period does not end after its start")
            if (total := total + (end - start) // step) > MAX_INTERVALS:
                raise ValueError(f"it has over the limit of {MAX_INTERVALS:,} intervals")
            starts = np.arange(start, end, step)
            prices = _prices(period, len(starts), series.findtext("curveType") == "A03")
            yield Block(
                SOLE_HOME, _auction(series), unit, starts, np.full_like(starts, step), prices
            )


def _one_resolution(blocks: list[Block]) -> list[Block]:
    """Where a day comes in two resolutions, that of the coupled market is the day-ahead price."""
    steps: dict[int, set[int]] = {}
    for block in blocks:
        if block.series == _DAY_AHEAD:
            steps.setdefault(int(block.start_seconds[0]), set()).add(int(block.length_seconds[0]))

    def named(block: Block) -> Block:
        start, step = int(block.start_seconds[0]), int(block.length_seconds[0])
        coupled = max if start < _COUPLED_BY_QUARTER_HOURS_S else min
        if block.series != _DAY_AHEAD or step == coupled(steps[start]):
            return block
        return block._replace(series=f"every {step // 60} minutes")

    return list(map(named, blocks))


def _prices(period: Element, count: int, changes_only: bool) -> Floats:
    prices = np.full(count, np.nan)
    for point in period.findall("Point"):
        if not 1 <= (position := int(xml_number(point, "position"))) <= count:
            raise ValueError(f"a Point has position {position} in a Period of {count}")
        prices[position - 1] = xml_number(point, "price.amount")
    if changes_only:
        return prices[np.maximum.accumulate(np.where(np.isnan(prices), 0, np.arange(count)))]
    return prices
