"""What a series is, going by its name: a home's electricity, a share of it, or something else.

The same rules judge a column's name, a label in a row, a sheet's name and a channel's.
"""

import re
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache

import numpy as np

from gridparley.data import words
from gridparley.data.units import find_currency, find_unit
from gridparley.data.words import Doubt
from protocol.common.arrays import Ints
from protocol.common.errors import InputError


class Aside(Enum):
    """Why a series is not a home's electricity. The value completes 'it is ...'."""

    COMMODITY = "gas, water or heat"
    MEASURE = "money or another quantity"
    EXPORT = "export or generation"
    SUB_METER = "one appliance or circuit"


MOST_SHARES = 8  # no meter has more registers or phases
_ELECTRICITY = words.any_of("strom stroom power sahko", "ele[ck]tri")
_COMMODITY = words.any_of(
    r"(?<!british.)ga[sz]u? plynu? (?:erd|aard|natur)gas water(?!.heat) wasser eau agua "
    r"m3 therms? ccf gal gallons? gj lit(?:er|re)s? warmte fernwarme stadswarmte fjernvarme "
    r"fjarrvarme district.heat(?:ing)? kaukolampo mj k?btu",
    r"\bgas(?:verbr|meter|zahler|forbr) waterverbr wasserverbr",
)
_REACTIVE = words.any_of(
    r"[km]?.?varh? k.?va.?rh k.?vah?", "reacti reakti blind indu[ck]ti capaciti"
)
_MEASURE = words.any_of(
    "costs? kosten coste cout bedrag betrag compensation voltage volts? amps? temp humidity "
    "frequency carbon",
    "temperatu co2",
)
_EXPORT = words.any_of(
    r"pv solar solaire received return(?:ed)? to.grid feed.?in sold vertida excedentes? "
    "yield do.site",
    r"export generat generac produ[ck](?!t[os]?\b) erzeug einspeis inje[ck] inyec immess "
    r"teruglever surplus opwek tuotanto oddan vyrob photovolt ertrag\b opbrengst "
    "betaplal 売電 発電",
)
_SUB_METER = words.any_of(
    r"device appliance sub ev charger wallbox battery batterie heat.?pump boiler heater fridge "
    r"freezer refrigerator dishwasher washing dryer oven microwave furnace hvac plug kitchen "
    r"laundry lights lighting self.consum\w+",
    "submeter warmepumpe warmtepomp eigenverbrauch eigendeckung autoconsum autoconsom diverter",
)
_DWELLING = words.any_of("home house household haushalt dwelling customer")
# What folding would lose: OBIS codes, and the signs in -A and A-.
_EXPORT_CODE = re.compile(r"(?<![\d.])2\.(?:[578]|29)\.\d|(?<![\w-])(?:-A|A-)(?![\w-])")
_REACTIVE_CODE = re.compile(r"(?<![\d.])[3-8]\.(?:8|29)\.\d(?![\d.])")
_MONEY = re.compile(r"[€£$]|(?<![A-Za-z])[A-Z]{3}(?![A-Za-z])")
_SERIAL_NUMBER = re.compile(r"(?<!\bm)(?<!co)\d+", re.I)
# Beside the price or the consumption, these are not what is meant, though alone they may be.
_SECONDARY = words.any_of(
    r"current losses congestion intraday postcode capacity quality status flag lat lon latitude "
    r"longitude duration max maximum minimum (?<!\d.)min "
    r"(?:last|previous|prior).(?:year|month|week) ytd to.date similar neighbou?r(?:s|hood|.usage)",
    "forecast prognos previs vorjahr",
)
_REGISTER = words.any_of(
    r"(?:t|f|tariff?|tarief|tarifa|rate|register).?\d 1.8.[1-9] (?:off|on|mid).?peak peak "
    r"shoulder low normal high day night dag nacht laag hoog normaal dal piek ht vt nt hp hc "
    r"(?:hoch|nieder|hoog|laag|normaal|dal|piek|dag|nacht)tarie?f "
    r"pleines creuses punta llano valle vazio ponta cheias paiva yo"
)
_PHASE = words.any_of(r"l.?[123] (?:ph|f)ase.?[123abc] mains.?[123abc] (?<=wh.)[abc]$")
_TOTAL_OR_TARIFF = words.any_of(r"totals? sum gesamt totaal tariff? tarief rate 1.8.0")


def aside(name: str) -> Aside | None:
    """Why a series with this name is not a home's electricity, or None if it may be."""
    if ("." in name or "-" in name) and _EXPORT_CODE.search(name):
        return Aside.EXPORT
    if "." in name and _REACTIVE_CODE.search(name):
        return Aside.MEASURE
    # Without their numbers, a hundred thousand homes' names are judged as one.
    return _aside_by_words(_SERIAL_NUMBER.sub("0", name))


@lru_cache(maxsize=4096)
def _aside_by_words(name: str) -> Aside | None:
    folded, unit = words.fold(name), find_unit(name)
    if _COMMODITY.search(folded) and not _ELECTRICITY.search(folded):
        return Aside.COMMODITY
    is_money = any(map(find_currency, _MONEY.findall(name))) or "$" in name
    is_energy = unit is not None and unit.kind == "loads"
    if _REACTIVE.search(folded) or (not is_energy and (is_money or _MEASURE.search(folded))):
        return Aside.MEASURE
    if _EXPORT.search(folded):
        return Aside.EXPORT
    return Aside.SUB_METER if _SUB_METER.search(folded) else None


def is_no_home(name: str, under: str = "") -> bool:
    """Whether a name in a list of homes is a total or an `aside`.

    'House with solar' is a home, and so is 'ev 1' `under` the heading 'household'.
    """
    if name.isdecimal():
        return False
    folded, reason = words.fold(_SERIAL_NUMBER.sub(" ", name)), aside(name)
    if reason in (Aside.EXPORT, Aside.SUB_METER):
        is_home = "with" in folded.split() or _DWELLING.fullmatch(folded.rpartition(" ")[2])
        return not is_home and not _DWELLING.search(under)
    return bool(reason or words.TOTAL.match(folded))


def is_secondary(name: str) -> bool:
    """Whether a column is a detail, such as a maximum or a status, beside the main series."""
    return bool(_SECONDARY.search(words.fold(_SERIAL_NUMBER.sub("0", name))))


def is_secondary_price(name: str) -> bool:
    """Whether a price is a component, or is for export or for gas."""
    return is_secondary(name) or bool(_priced_aside(name) or _MEASURE.search(words.fold(name)))


def _priced_aside(name: str) -> Aside | None:
    reason = aside(_MONEY.sub(" ", name))  # with its currency, any price would count as money
    return reason if reason in (Aside.COMMODITY, Aside.EXPORT) else None


def check_is_electricity(name: str, asked: bool, notes: list[str]) -> None:
    """Refuse a series that is no home's electricity. If it was `asked` for, or may be, warn."""
    folded, reason = words.fold(name), aside(name)
    if reason is None or (reason is Aside.EXPORT and re.search(r"\bnet\b.*\bimport", folded)):
        return
    problem = f"{words.quote(name)} looks like {reason.value}, not a home's electricity"
    may_be = reason in (Aside.EXPORT, Aside.SUB_METER) and words.CONSUMPTION.search(folded)
    if not asked and not may_be:
        raise InputError(
            f"{problem}, and the file has no better series; export the home's consumption "
            "instead. To read it as a home all the same, name it in the option series"
        )
    notes.append(Doubt(f"{problem}, but it is read as that."))


def check_price_name(name: str, asked: bool, notes: list[str]) -> None:
    """Warn if the only prices are for gas or for export, unless they were `asked` for."""
    if not asked and (reason := _priced_aside(name)):
        problem = f"{words.quote(name)} looks like a price for {reason.value}"
        notes.append(Doubt(f"{problem}, but it is read as that of the electricity bought."))


def check_file_name(name: str, series: str, notes: list[str]) -> None:
    """Warn if only its name or title shows that a file is of gas, as such exports look alike."""
    if aside(f"{name} {series}") is aside(name) is Aside.COMMODITY:
        check_is_electricity(name, True, notes)


def likeliest_first(names: Sequence[str]) -> list[str]:
    """The names that speak of consumption or electricity, and then the others."""
    signs = (words.CONSUMPTION, _ELECTRICITY, words.LOAD)
    return sorted(names, key=lambda name: [not sign.search(words.fold(name)) for sign in signs])


def names_a_register(name: str) -> bool:
    """Whether a name has a tariff register in it, as 'Import T1' and 'low tariff' do."""
    return bool(_REGISTER.search(words.fold(name)))


def are_registers(names: Sequence[str]) -> bool:
    """Whether the names are one meter's tariff registers, which add up to its consumption."""
    return _are_shares(names, _REGISTER)


def are_phases(names: Sequence[str]) -> bool:
    """Whether the names are one meter's phases."""
    return _are_shares(names, _PHASE)


def count_in_turns(times: Ints, series: Ints, number: int) -> bool:
    """Whether a `number` of series hand over to each other and back, as tariff registers do.

    `times` and `series` have an entry for each reading that counts. This needs no language.
    """
    if not 1 < number <= MOST_SHARES or len(np.unique(times)) < len(times):
        return False
    changes = np.count_nonzero(np.diff(series[np.argsort(times)]))
    return bool(changes >= number == len(np.unique(series)))


def whole_among(names: Sequence[str]) -> int | None:
    """The place of the one series of which the others are the registers or the phases."""
    for share in (_REGISTER, _PHASE):
        plain = [place for place, name in enumerate(names) if not share.search(words.fold(name))]
        if len(plain) == 1:
            whole, shares = names[plain[0]], [*names[: plain[0]], *names[plain[0] + 1 :]]
            is_total = words.TOTAL.search(words.fold(whole))
            if _are_shares(shares, share) and (
                is_total or _stem(whole, share) == _stem(shares[0], share)
            ):
                return plain[0]
    return None


def _are_shares(names: Sequence[str], share: re.Pattern[str]) -> bool:
    """Each name has a mark of its own, and otherwise they are the same."""
    if not 1 < len(names) <= MOST_SHARES:
        return False
    marks = {tuple(share.findall(words.fold(name))) for name in names} - {()}
    return len(marks) == len(names) and len({_stem(name, share) for name in names}) == 1


def _stem(name: str, share: re.Pattern[str]) -> str:
    rest = _TOTAL_OR_TARIFF.sub("", share.sub("", words.fold(name)))
    return re.sub(r" " if _DWELLING.search(rest) else r"[\d ]", "", rest)


def look_like_homes(names: Sequence[str]) -> bool:
    """Names such as house_a and house_b, or MT_001 and MT_002, but not L1 and L2."""
    stems = {
        re.sub(r"[\d ]+", " ", words.fold(name)).strip()
        for name in {re.sub(r"\d+", "0", name) for name in names}
    }
    if len(set(names)) < len(names) or any(
        words.PART_OF_A_HOME.search(stem) or is_secondary(stem) for stem in stems
    ):
        return False
    if are_registers(names) or are_phases(names) or any(map(is_no_home, names)):
        return False
    return len(stems) == 1 or all(
        words.HOME.match(stem) and not words.LOAD.search(stem) for stem in stems
    )
