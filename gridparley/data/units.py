"""Units of price, power and energy, found in a header, a cell or an option."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from gridparley.data import words
from gridparley.data.options import ask
from protocol.common.errors import InputError

Kind = Literal["prices", "loads"]
UNKNOWN_CURRENCY = "XXX"  # ISO 4217's code for none

_CODES = (
    "eur gbp usd aud cad nzd chf nok sek dkk isk pln czk huf ron bgn rsd uah try jpy krw cny inr "
    "sgd php zar brl mxn"
)
# How a currency is written: its code, and the worth of one in major units.
_CURRENCIES = {
    **{code: (code.upper(), 1.0) for code in _CODES.split()},
    **dict.fromkeys(["€", "euro", "euros"], ("EUR", 1.0)),
    **dict.fromkeys(["ct", "cts", "eurocent", "snt", "ceur"], ("EUR", 0.01)),
    **dict.fromkeys(["c", "¢", "cent", "cents", "ore"], (UNKNOWN_CURRENCY, 0.01)),
    **dict.fromkeys(["xxx", "$", "dollar", "dollars", "kr"], (UNKNOWN_CURRENCY, 1.0)),
    **dict.fromkeys(["p", "pence"], ("GBP", 0.01)),
    "£": ("GBP", 1.0),
    "rp": ("CHF", 0.01),
    "zl": ("PLN", 1.0),
    "kc": ("CZK", 1.0),
    "ft": ("HUF", 1.0),
    "lei": ("RON", 1.0),
}
# Roughly how many make a euro, where that is over three. Only the order of size matters.
PER_EURO = {
    **dict.fromkeys(["PLN", "RON", "BRL"], 5),
    **dict.fromkeys(["DKK", "NOK", "SEK", "CNY"], 10),
    **dict.fromkeys(["CZK", "ZAR", "MXN", "UAH", "TRY"], 30),
    **dict.fromkeys(["ISK", "JPY", "RSD", "INR", "PHP"], 120),
    "HUF": 400,
    "KRW": 1500,
}
_ANY_CURRENCY = "|".join(map(re.escape, _CURRENCIES))
_PRICE = re.compile(
    rf"(?<!\S)(?:(?P<cents>c|ct|cents?) (?=€|eur))?(?P<currency>{_ANY_CURRENCY}) "
    r"(?P<per>(?:per|pro|je|par|por|pr) )?(?P<prefix>[km])(?:wh(?: ?[er])?|(?:ilo|ega)watt ?hour)\b"
)
_LOAD = re.compile(r"(?<!per )\b(?P<prefix>k|m|kilo|mega)? ?(?:w|watts?)(?P<hours>h| ?hours?)?\b")
_COMMONEST_UNITS = {"prices": "EUR/MWh", "loads": "kWh"}
_PREFIXES = {"": ("", 0.001), "k": ("k", 1.0), "m": ("M", 1000.0)}


@dataclass(frozen=True)
class Unit:
    """A unit of price, power or energy, and the factor that converts it."""

    symbol: str
    measure: Literal["price", "power", "energy", "counter"]
    scale: float  # to major currency units per kWh, to kW or to kWh
    currency: str = UNKNOWN_CURRENCY
    per_interval: bool = False  # said outright, so not a counter however the values look

    @property
    def kind(self) -> Kind:
        """Whether values in this unit are prices or loads."""
        return "prices" if self.measure == "price" else "loads"

    def __str__(self) -> str:
        endings = {"power": " (mean)", "energy": " per interval", "counter": " (cumulative)"}
        return self.symbol + endings.get(self.measure, "")


def find_unit(text: str) -> Unit | None:
    """The unit that a text mentions, such as kWh in 'Usage (kWh)'."""
    folded = words.fold(text)
    price = _PRICE.search(folded)
    # In 'house c kWh', the c is no cent.
    if price and (price["per"] or price["currency"] not in "cp" or words.PRICE.search(folded)):
        return _price_unit(price)
    if not (load := _LOAD.search(folded)):
        return None
    prefix, scale = _PREFIXES[(load["prefix"] or "")[:1]]
    if not load["hours"]:
        return Unit(f"{prefix}W", "power", scale)
    if words.COUNTER.search(folded):
        return Unit(f"{prefix}Wh", "counter", scale)
    return Unit(f"{prefix}Wh", "energy", scale, per_interval="interval" in folded)


def _price_unit(match: re.Match[str]) -> Unit:
    written = "ct" if match["cents"] else match["currency"]
    currency, worth = _CURRENCIES[written]
    prefix, kwh = _PREFIXES[match["prefix"]]
    has_code = worth == 1 and (currency != UNKNOWN_CURRENCY or written == "xxx")
    name = currency if has_code else written
    return Unit(f"{name}/{prefix}Wh", "price", worth / kwh, currency)


def find_currency(text: str) -> str | None:
    """The ISO code of the first currency that a text names beyond doubt."""
    codes = (_CURRENCIES.get(word, (UNKNOWN_CURRENCY, 0)) for word in words.fold(text).split())
    return next((code for code, worth in codes if worth == 1 and code != UNKNOWN_CURRENCY), None)


def given_unit(text: str | None) -> Unit | None:
    """The unit that the user's option names. A text that names none is an error."""
    if text is None:
        return None
    if (unit := find_unit(text)) is None:
        raise InputError(
            f"{words.quote(text)} is no unit such as kW, W, kWh, Wh, 'kWh (cumulative)', EUR/MWh, "
            "ct/kWh or p/kWh; correct it"
        )
    return unit


def settle_unit(
    kind: Kind, stated: Unit | None, given: Unit | None, usual: Unit | None, notes: list[str]
) -> Unit:
    """The file's own word comes first, then the user's, then what its publisher usually means."""
    stated, usual = (unit if unit and unit.kind == kind else None for unit in (stated, usual))
    unit = stated or (given if given and given.kind == kind else usual)
    if unit is None:
        raise ask("it does not say what unit its values are in", "unit", _COMMONEST_UNITS[kind])
    if unit is usual:
        notes.append(f"The file names no unit; {unit} is the one this publisher uses.")
    if usual:
        unit = _refined(unit, usual)
    if given:
        unit = _refined(unit, given)
        if not _alike(unit, given):
            note = f"The file is in {unit}, so the unit given ({given.symbol}) is not used."
            clash = len({unit.currency, given.currency} - {UNKNOWN_CURRENCY}) > 1
            notes.append(words.Doubt(note) if clash else note)
    return unit


def in_currency(unit: Unit, currency: str) -> Unit:
    """A unit of price with another currency. Hundredths stay hundredths."""
    per = unit.symbol.partition("/")[2]
    is_minor = unit.scale * (1000 if per == "MWh" else 1) < 0.1
    return replace(unit, symbol=f"{'c' if is_minor else currency}/{per}", currency=currency)


def _alike(unit: Unit, other: Unit) -> bool:
    same_measure = unit.measure == other.measure or unit.symbol == other.symbol
    currencies = {unit.currency, other.currency} - {UNKNOWN_CURRENCY}
    return same_measure and unit.scale == other.scale and len(currencies) < 2


def _refined(unit: Unit, other: Unit) -> Unit:
    """Take from a compatible unit what this one leaves open: which dollar, or a counter or not."""
    if not _alike(unit, other):
        return unit
    if unit.kind == "prices":
        return other if unit.currency == UNKNOWN_CURRENCY else unit
    return other if other.measure == "counter" or other.per_interval else unit
