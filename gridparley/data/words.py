"""Names as plain words, and what column names mean in the languages that exports come in.

The patterns match folded text.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gridparley.formatting import some

_ENERGY = re.compile(r"(?<![Kk])[kKM]W[hH]|KWH|Kwh|Mwh")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_ACCENTS = re.compile("[\u0300-\u036f]")
_NOT_A_WORD = re.compile(r"[^\w€£$¢]+|_")
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "æ": "ae", "ł": "l", "/": " per ", **{sign: f" {sign} " for sign in "€£$¢"}}
)


class Doubt(str):
    """A note that the values may be wrong. Users see it as a warning."""


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Plain lower-case words: 'SpotPrice_€/MWh' becomes 'spot price € per mwh'."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text[:500]))
    text = _CAMEL_HUMP.sub(" ", _ENERGY.sub(lambda unit: f" {unit[0].lower()} ", text))
    return " ".join(_NOT_A_WORD.sub(" ", text.casefold().translate(_PLAIN_LETTERS)).split())


def squeeze(text: str) -> str:
    """Folded, and the same however the words were joined."""
    return "".join(word for word in fold(text).split() if word != "per")


def quote(text: str) -> str:
    """A user's text, short and without control characters, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str]) -> str:
    """Quoted names for a message, cut short if there are many."""
    return some([quote(name) for name in names], 25)


def count(number: int | np.integer, noun: str) -> str:
    """A number with its noun: '1 row', '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def any_of(whole: str, parts: str = "") -> re.Pattern[str]:
    """A pattern for any of some whole words, or of some parts of words."""
    return re.compile("|".join([rf"\b(?:{'|'.join(whole.split())})\b", *parts.split()]))


START = any_of("from von ab van fra fran desde dal od", "start begin debut inicio inizio alk[ua]")
END = any_of(
    "end ending ends ended to until till til bis ende tot fin fine hasta slut slutt he",
    "endtime enddat enduhr endzeit intervalend hourend periodend eind loppu",
)
TIME = any_of(
    "ts tstp dt day tag dag jour dia data fecha mtu utc gmt epoch unix tid tijd aika hour hora "
    "period from to start end",
    "time date datum dato zeit horodat stamp heure changed",
)
BOOKKEEPING = any_of("version", "updat creat publi modif issued reset revis")
HOUR = any_of("hours? hr he hora heure stunde uur ora time timme tunti godzina hodina", "hourend")
PERIOD = any_of("sp ptu isp slot interval quarter position", "period")
MINUTE = any_of("minutes? min minuto")
ZONE = any_of("tz", "time.?zone zeitzone")
YEAR = any_of("year jahr ano annee anno jaar")
MONTH = any_of("month monat mes mois mese maand")
DAY = any_of("day tag dia jour giorno dag")

HOME = any_of(
    "id vid dataid lclid home house household haushalt customer client consumer user site building "
    "dwelling meter nmi mprn mpan cups ean prm pdl pod icp account",
    "zahlpunkt meteringpoint metering.point malepunkt mittauspiste esiid",
)
NOT_A_HOME = any_of("type entity statistic serial status", "metertype")
AREA = any_of(
    "area zone region node bzn country hub geoname location", "settlement.point pricearea"
)
UNIT = any_of("units? uom einheit eenheid unite unidad enhed enhet", "maaleenhed")
CURRENCY = any_of("currency wahrung valuta devise moneda")
PRICE = any_of(
    "rrp lmp lbmp smp mcp hoep pun pvpc rates? tariff spot cena ceny hinta hind",
    "price preis prijs pris prix precio preco prezzo auction",
)
CONSUMPTION = any_of(
    "load usage use demand import imported delivered offtake from.grid odber",
    r"(?<!auto)consum consom verbrauch verbruik forbru kulutus bezug afname prelev \blevering "
    "spotreb zuzyci pobor pobran fogyaszt vetelez потреблен 買電 使用量",
)
LOAD = any_of("energy energie power grid last", f"leistung puissance {CONSUMPTION.pattern}")
VALUE = any_of(
    "values? wert valeur valor waarde volume state reading quantity menge maara maengde column mean"
)
COUNTER = any_of("counter index register", "cumul kumul zahlerstand meterstand")
PART_OF_A_HOME = any_of(
    r"l\d? t\d? f\d? phase tariff? sub channel circuit rate register column table"
)
TOTAL = any_of(
    "totals? subtotal sum summe summa suma gesamt totaal totale totalt yhteensa razem celkem "
    "average mean min max minimum maximum"
)
