"""What column names mean, in the languages that exports come in. Patterns match folded text."""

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


def _words(whole: str, parts: str = "") -> re.Pattern[str]:
    """Any of some whole words, or of some parts of words."""
    return re.compile("|".join([rf"\b(?:{'|'.join(whole.split())})\b", *parts.split()]))


START = _words("from von ab van fra fran desde dal od", "start begin debut inicio inizio alk[ua]")
END = _words(
    "end ending ends ended to until till til bis ende tot fin fine hasta slut slutt he",
    "endtime enddate intervalend hourend periodend eind loppu",
)
TIME = _words(
    "ts tstp dt day tag dag jour dia data fecha mtu utc gmt epoch unix tid tijd aika hour hora "
    "period from to start end",
    "time date datum dato zeit horodat stamp heure changed",
)
BOOKKEEPING = _words("version", "updat creat publi modif issued reset revis")
HOUR = _words("hours? hr he hora heure stunde uur ora time timme tunti godzina hodina", "hourend")
PERIOD = _words("sp ptu isp slot interval quarter position", "period")
MINUTE = _words("minutes? min minuto")
ZONE = _words("tz", "time.?zone zeitzone")
YEAR = _words("year jahr ano annee anno jaar")
MONTH = _words("month monat mes mois mese maand")
DAY = _words("day tag dia jour giorno dag")

HOME = _words(
    "id vid dataid lclid home house household haushalt customer client consumer user site building "
    "dwelling meter nmi mprn mpan cups ean prm pdl pod icp account",
    "zahlpunkt meteringpoint metering.point malepunkt mittauspiste esiid",
)
NOT_A_HOME = _words("type entity statistic serial status", "metertype")
AREA = _words(
    "area zone region node bzn country hub geoname location", "settlement.point pricearea"
)
UNIT = _words("units? uom einheit eenheid unite unidad enhed enhet", "maaleenhed")
CURRENCY = _words("currency wahrung valuta devise moneda")
PRICE = _words(
    "rrp lmp lbmp smp mcp hoep pun pvpc rates? tariff spot cena hinta",
    "price preis prijs pris prix precio preco prezzo auction",
)
LOAD = _words(
    "load usage use energy energie power demand import imported delivered offtake grid last",
    "consum consom verbrauch verbruik forbru kulutus bezug afname prelev leistung puissance",
)
VALUE = _words(
    "values? wert valeur valor waarde volume state reading quantity menge maara maengde column mean"
)
# Beside the price or the consumption, these are never what is meant unless asked for.
ASIDE = _words(
    "costs? kosten coste voltage current temp temperature humidity pv solar received returned "
    "losses congestion intraday postcode capacity quality status flag lat lon latitude longitude "
    "kvarh? varh? duration",
    "export generat produc produk erzeug einspeis inject teruglever reacti blind feed.?in surplus",
)
COUNTER = _words("counter index register", "cumul kumul zahlerstand meterstand")
PART_OF_A_HOME = _words(r"l\d? t\d? f\d? phase tariff? sub channel circuit rate register column")
TOTAL = _words(
    "totals? subtotal sum summe gesamt totaal totale totalt average mean min max minimum maximum"
)
