"""The price document that ENTSO-E's Transparency Platform gives as XML."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from gridparley.data.formats.blocks import Block
from gridparley.data.formats.xml_numbers import number
from gridparley.data.limits import MAX_INTERVALS
from gridparley.data.readings import SOLE_HOME
from gridparley.data.times.iso8601 import duration_seconds, instant_seconds
from gridparley.data.units import find_unit
from protocol.common.arrays import Floats


def entsoe_blocks(root: Element) -> Iterator[Block]:
    """The prices of each period of the document. Raises ValueError."""
    total = 0
    for series in root.findall("TimeSeries"):
        currency = series.findtext("currency_Unit.name")
        unit = find_unit(f"{currency}/{series.findtext('price_Measure_Unit.name')}")
        if unit is None or unit.kind != "prices":
            raise ValueError("a TimeSeries has no currency and unit of price")
        sequence = series.findtext("classificationSequence_AttributeInstanceComponent.position")
        for period in series.findall("Period"):
            step = duration_seconds(period.findtext("resolution"))
            start = instant_seconds(period.findtext("timeInterval/start"))
            end = instant_seconds(period.findtext("timeInterval/end"))
            if (total := total + abs(end - start) // step) > MAX_INTERVALS:
                raise ValueError(f"it has over the limit of {MAX_INTERVALS:,} intervals")
            starts = np.arange(start, end, step)
            prices = _prices(period, len(starts), series.findtext("curveType") == "A03")
            name = f"sequence {sequence}" if sequence not in (None, "1") else ""
            yield Block(SOLE_HOME, name, unit, starts, np.full_like(starts, step), prices)


def _prices(period: Element, count: int, changes_only: bool) -> Floats:
    prices = np.full(count, np.nan)
    for point in period.findall("Point"):
        if not 1 <= (position := int(number(point, "position"))) <= count:
            raise ValueError(f"a Point has position {position} in a Period of {count}")
        prices[position - 1] = number(point, "price.amount")
    if changes_only:
        return prices[np.maximum.accumulate(np.where(np.isnan(prices), 0, np.arange(count)))]
    return prices
