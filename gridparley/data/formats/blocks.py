"""Runs of values with exact times, and the readings of one series among them."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from gridparley.data import meaning, words
from gridparley.data.limits import MAX_VALUE
from gridparley.data.options import ReadOptions, find_series, which_series
from gridparley.data.readings import Codes, Readings, Times
from gridparley.data.units import Unit, given_unit, settle_unit
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError


class Block(NamedTuple):
    """Values of one home and series, in a format that gives exact times."""

    home_id: str
    series: str
    unit: Unit
    start_seconds: Ints
    length_seconds: Ints
    values: Floats


def from_blocks(
    format_name: str,
    blocks: Sequence[Block],
    usual_series: str,
    timezone: str,
    options: ReadOptions,
    notes: list[str],
) -> Readings:
    """The readings of the series that `options` names, or else of `usual_series`."""
    if not blocks:
        raise InputError("it holds no electricity readings or prices; export it again")
    available = list(dict.fromkeys(block.series for block in blocks))
    found = find_series(options.series or usual_series, available)
    if not found and len(available) == 1 and (not options.series or available == [""]):
        found = [0]
    if len(found) != 1:
        raise which_series(sorted(available, key=lambda name: name != usual_series), options.series)
    series = available[found[0]]
    if len(available) > 1 and not options.series:
        notes.append(f"Of {words.listing(available)}, only {series!r} is read (option series).")
    chosen = [block for block in blocks if block.series == series]
    if len({(block.unit.measure, block.unit.currency) for block in chosen}) > 1:
        raise InputError("its unit changes on the way; export each part on its own")
    unit = settle_unit(chosen[0].unit.kind, chosen[0].unit, given_unit(options.unit), None, notes)
    if unit.kind == "loads":
        meaning.check_is_electricity(series, bool(options.series), notes)
    homes = {name: code for code, name in enumerate(dict.fromkeys(b.home_id for b in chosen))}
    sizes = [len(block.values) for block in chosen]
    values = np.concatenate([block.values for block in chosen])
    if (np.abs(values) > MAX_VALUE).any():
        raise InputError(f"a value is beyond the limit of {MAX_VALUE:g}; correct it")
    values *= np.repeat([block.unit.scale / unit.scale for block in chosen], sizes)
    return Readings(
        format=format_name,
        series=series or options.series or usual_series,
        available_series=[name or usual_series for name in available],
        unit=unit,
        home_ids=list(homes),
        home=np.repeat(np.array([homes[block.home_id] for block in chosen], np.int32), sizes),
        times=_shared_times(chosen, timezone),
        values=values,
        notes=notes,
    )


def _shared_times(blocks: Sequence[Block], timezone: str) -> Times:
    """Blocks with the same times, such as one day of many homes, share their stamps."""
    places: dict[bytes, Codes] = {}
    starts, lengths, stamps, count = [], [], [], 0
    for block in blocks:
        key = block.start_seconds.tobytes() + block.length_seconds.tobytes()
        if key not in places:
            places[key] = np.arange(count, count + len(block.values), dtype=np.int32)
            starts.append(block.start_seconds)
            lengths.append(block.length_seconds)
            count += len(block.values)
        stamps.append(places[key])
    return Times(np.concatenate(stamps), np.concatenate(starts), np.concatenate(lengths), timezone)


def xml_number(parent: Element, path: str, default: float | None = None) -> float:
    """The number in the element at `path`, or `default` if it is empty. Raises ValueError."""
    text = (parent.findtext(path) or "").strip()
    if not text and default is not None:
        return default
    try:
        if abs(value := float(text)) < 1e15:
            return value
    except ValueError:
        pass
    raise ValueError(f"the {path} in {parent.tag} is {words.quote(text)}, not a number")
