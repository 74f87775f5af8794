"""Green Button's XML (NAESB ESPI): an Atom feed of readings and their types."""

import math
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from gridparley.data import words
from gridparley.data.formats.blocks import Block, xml_number
from gridparley.data.readings import SOLE_HOME
from gridparley.data.units import Unit

# ESPI's codes for the unit, the direction of flow and the commodity.
_UNITS = {
    72: Unit("Wh", "energy", 0.001, per_interval=True),
    38: Unit("W", "power", 0.001),
}
_FLOWS = {4: "net", 19: "received"}
_NOT_ELECTRICITY = range(4, 19)  # commodities: air, gas, water, steam, waste and so on
_RUNNING_TOTALS = (1, 2, 3, 9)  # accumulation behaviours


def green_button_blocks(root: Element, notes: list[str]) -> list[Block]:
    """The feed's electricity readings. Raises ValueError.

    Beside a flow's energy for each interval, its demand and its register are series of their own.
    """
    found = list(_blocks(root))
    blocks = [block for block in found if block]
    if len(blocks) < len(found):
        skipped = words.count(len(found) - len(blocks), "block")
        notes.append(f"Left out: {skipped} of gas, water or other quantities.")
    forms = {(block.series, _form(block)) for block in blocks}
    return [
        block._replace(series=f"{block.series} {_form(block)}")
        if any(series == block.series and form < _form(block) for series, form in forms)
        else block
        for block in blocks
    ]


def _form(block: Block) -> str:
    """Names whose alphabetical order is that of preference."""
    return (
        "demand" if block.unit.measure == "power" else "" if block.unit.per_interval else "register"
    )


def _links(entry: Element, *relations: str) -> list[str]:
    links = entry.findall("link")
    return [link.get("href", "") for link in links if link.get("rel") in relations]


def _blocks(root: Element) -> Iterator[Block | None]:
    """Links tie blocks to a MeterReading, and that to a ReadingType; failing links, order does.

    A block of something other than electricity is None.
    """
    entries = root.findall("entry") or [root]
    types = [(entry, each) for entry in entries for each in entry.iter("ReadingType")]
    if not types:
        raise ValueError("it has no ReadingType, which gives the unit")
    linked = {href: each for entry, each in types for href in _links(entry, "self")}
    for entry in entries:
        if next(entry.iter("MeterReading"), None) is not None:
            related = _links(entry, "related")
            for reading_type in [linked[href] for href in related if href in linked][:1]:
                linked |= dict.fromkeys(related + _links(entry, "self"), reading_type)
    other_services = {
        href.rpartition("UsagePoint/")[2]
        for entry in entries
        if (entry.findtext(".//ServiceCategory/kind") or "0").strip() != "0"
        for href in _links(entry, "self")
    }
    latest = types[0][1]
    for entry in entries:
        latest = next(entry.iter("ReadingType"), latest)
        hrefs = _links(entry, "self", "up")
        parents = hrefs + [href.partition("/IntervalBlock")[0] for href in hrefs]
        reading_type = next((linked[href] for href in parents if href in linked), latest)
        point = "".join(hrefs[:1]).partition("UsagePoint/")[2].partition("/")[0]
        if next(entry.iter("IntervalReading"), None) is not None:
            is_other = point in other_services
            yield None if is_other else _block(entry, reading_type, point or SOLE_HOME)


def _block(entry: Element, reading_type: Element, home_id: str) -> Block | None:
    readings = list(entry.iter("IntervalReading"))
    unit = _UNITS.get(int(xml_number(reading_type, "uom")))
    if unit is None or xml_number(reading_type, "commodity", 0) in _NOT_ELECTRICITY:
        return None
    if xml_number(reading_type, "accumulationBehaviour", 4) in _RUNNING_TOTALS:
        unit = replace(unit, per_interval=False)  # the values then show whether they do run on
    power = xml_number(reading_type, "powerOfTenMultiplier", 0)
    if abs(power) > 12:
        raise ValueError(f"its powerOfTenMultiplier of {power:g} is beyond belief")
    usual_length = xml_number(reading_type, "intervalLength", 0)
    starts = [xml_number(reading, "timePeriod/start") for reading in readings]
    lengths = [xml_number(reading, "timePeriod/duration", usual_length) for reading in readings]
    values = [xml_number(reading, "value", math.nan) for reading in readings]
    return Block(
        home_id,
        _FLOWS.get(int(xml_number(reading_type, "flowDirection", 1)), "delivered"),
        unit,
        np.array(starts, dtype=np.int64),
        np.maximum(np.array(lengths, dtype=np.int64), 0),
        np.array(values) * 10.0**power,
    )
