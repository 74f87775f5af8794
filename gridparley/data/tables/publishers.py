"""What each publisher's files leave unsaid. A file needs no entry here to be read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from gridparley.data import words
from gridparley.data.times.zones import NEM_TIME


@dataclass(frozen=True)
class Publisher:
    """How to recognise one publisher's layout, and the defaults that hold for it."""

    format: str
    columns: tuple[str, ...] = ()  # patterns that each match a column's folded name
    title: str = ""  # a pattern that matches the folded text above the table
    header: tuple[str, ...] = ()  # for files that have none
    timezone: str | None = None
    market_time: bool = False  # the zone is part of the format, so no option changes it
    unit: str | None = None  # {currency} stands for the one the file names
    series: tuple[str, ...] = ()  # the column and labels to read unless others are asked for
    date_order: str | None = None
    stamps: Literal["start", "end"] | None = None
    ends_if_under_an_hour: bool = False  # hourly stamps are starts, and real-time ones are ends
    one_home: bool = False  # whatever rows of the usual series it has are shares of one home
    interval_minutes: int | None = None
    tariff_suffix: str = ""  # a pattern; labels that differ only in this are one series
    changes_only: bool = False  # a log, in which a value holds until the next
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # other names of series


_CET = "Europe/Berlin"
_UK = "Europe/London"
_EASTERN = "America/New_York"
_SMARD_ZONES = {
    "delu": ("Deutschland/Luxemburg", "Germany/Luxembourg"),
    "de": ("Deutschland/Luxemburg", "Germany/Luxembourg"),
    "at": ("Österreich", "Austria"),
    "be": ("Belgien", "Belgium"),
    "ch": ("Schweiz", "Switzerland"),
    "dk1": ("Dänemark 1", "Denmark 1"),
    "dk2": ("Dänemark 2", "Denmark 2"),
    "fr": ("Frankreich", "France"),
    "nl": ("Niederlande", "Netherlands"),
}

# fmt: off
PUBLISHERS = (
    Publisher("entsoe-csv-new", (r"mtu\b.*", "area", "sequence"), date_order="dmy",
              series=("Sequence 1",)),
    Publisher("entsoe-csv-old", (r"mtu\b.*", "day ahead price.*"), date_order="dmy",
              unit="{currency}/MWh"),
    Publisher("smard-csv", ("datum von|start date", "datum bis|end date", r".* € (per )?mwh\b.*"),
              timezone=_CET, date_order="dmy", aliases=_SMARD_ZONES),
    Publisher("smard-csv", ("datum", "anfang|uhrzeit", r".* € (per )?mwh\b.*"), timezone=_CET,
              aliases=_SMARD_ZONES),
    Publisher("nordpool-elspot-csv", ("hours",), title="elspot prices", timezone=_CET,
              date_order="dmy"),
    Publisher("nordpool-json", ("delivery start", "delivery end"), title="delivery date cet",
              timezone=_CET, unit="{currency}/MWh"),
    Publisher("nordpool-portal-csv", ("delivery start cet", ".* price .*"), date_order="dmy",
              unit="{currency}/MWh"),
    Publisher("elering-csv", ("ajatempel utc", "nps .*"), timezone="Europe/Tallinn",
              unit="EUR/MWh"),
    Publisher("comed-json", ("millis utc", "price"), timezone="America/Chicago", unit="c/kWh"),
    Publisher("awattar-json", ("start timestamp", "marketprice"), timezone="Europe/Vienna"),
    Publisher("octopus-agile-csv", ("period from", "agile .*"), timezone=_UK, date_order="dmy"),
    Publisher("octopus-rates", ("value inc vat", "valid from"), timezone=_UK, unit="p/kWh",
              series=("value_inc_vat",)),
    Publisher("octopus-consumption", ("consumption", "interval start", "interval end"), unit="kWh"),
    Publisher("aemo-price-and-demand-csv", ("settlement ?date", "rrp"), timezone=NEM_TIME,
              market_time=True, unit="AUD/MWh", series=("RRP",), date_order="dmy", stamps="end"),
    Publisher("energinet", ("(hour|time) ?utc", "price ?area"), timezone="Europe/Copenhagen",
              unit="{currency}/MWh", series=("SpotPriceEUR", "DayAheadPriceEUR")),
    Publisher("omie", title="^marginalpdbc", timezone="Europe/Madrid", unit="EUR/MWh",
              header=("year", "month", "day", "period", "PT", "ES")),
    Publisher("omie", title="^omie mercado de electricidad", timezone="Europe/Madrid",
              date_order="dmy"),
    Publisher("esios", ("geo ?id", "geo ?name", "value", "datetime"), timezone="Europe/Madrid"),
    Publisher("epex-spot-csv", ("delivery day", "hour 3 ?a.*"), timezone=_CET, date_order="dmy",
              unit="EUR/MWh"),
    Publisher("elexon", ("settlement ?date", "settlement ?period"), timezone=_UK, unit="GBP/MWh",
              date_order="dmy"),
    Publisher("tibber-json", ("starts at", "total"), unit="{currency}/kWh", series=("total",)),
    Publisher("nyiso-csv", ("time stamp", "ptid", "lbmp.*"), timezone=_EASTERN, unit="USD/MWh",
              date_order="mdy", ends_if_under_an_hour=True),
    Publisher("pjm-csv", ("datetime beginning utc", "pnode name"), timezone=_EASTERN,
              unit="USD/MWh", date_order="mdy", series=("total_lmp_da", "total_lmp_rt")),
    Publisher("caiso-csv", ("intervalstarttime gmt", "lmp type"), timezone="America/Los_Angeles",
              unit="USD/MWh", series=("MW", "VALUE", "PRC", "LMP")),
    Publisher("ercot-csv", ("delivery ?date", "settlement ?point ?price"),
              timezone="America/Chicago", unit="USD/MWh", date_order="mdy"),
    Publisher("ieso-csv", ("date", "hour", "hoep"), timezone="Etc/GMT+5", market_time=True,
              unit="CAD/MWh", series=("HOEP",)),
    Publisher("lcl-long-csv", ("lc ?lid|lcl id", "tstp|date ?time"), timezone="UTC",
              unit="kWh per interval"),
    Publisher("lcl-wide-csv", ("lc ?lid|lcl id", "date|day"), timezone="UTC",
              unit="kWh per interval"),
    Publisher("green-button-csv", ("type", "date", "start time", "end time"), date_order="mdy",
              series=("Electric usage",)),
    Publisher("opsd-household-csv", ("utc timestamp", "de kn .*"), timezone=_CET,
              unit="kWh (cumulative)", series=("grid_import",)),
    Publisher("uci-household-txt", ("global active power",), timezone="Europe/Paris", unit="kW",
              series=("Global_active_power",), date_order="dmy"),
    Publisher("home-per-row-csv", ("vid", "v001", "v672"), unit="kWh per interval",
              interval_minutes=15),
    Publisher("ausgrid-csv", ("customer", "consumption category"), timezone="Australia/Sydney",
              unit="kWh per interval", series=("GC",), date_order="dmy"),
    Publisher("fluvius-csv", ("van datum|from date", "register", "volume"),
              timezone="Europe/Brussels", date_order="dmy",
              tariff_suffix=" (Dag|Nacht|Day|Night)$"),
    Publisher("enedis-csv", ("horodate", "valeur"), timezone="Europe/Paris", stamps="end"),
    Publisher("esb-networks-csv", ("mprn", "read date and end time"), timezone="Europe/Dublin",
              date_order="dmy"),
    Publisher("datadis-csv", ("cups", "fecha", "hora"), timezone="Europe/Madrid",
              date_order="dmy", stamps="end", unit="kWh", series=("AE_kWh",)),
    Publisher("e-redes", ("data", "hora", "consumo (registado|medido).*"), timezone="Europe/Lisbon",
              stamps="end"),
    Publisher("dsmr-reader-csv", ("hour start", "electricity 1 .*"), unit="kWh per interval"),
    Publisher("home-assistant-energy", ("entity id", "type", "unit"), series=("grid_consumption",),
              one_home=True),
    Publisher("home-assistant-history", ("entity id", "state", "last changed"), changes_only=True,
              series=("state",)),
)
# fmt: on


def publisher_of(syntax: str, folded_header: Sequence[str], title: str) -> Publisher:
    """The first publisher whose layout fits, or one without any defaults."""
    names, folded_title = "\n".join(folded_header), words.fold(title)
    for publisher in PUBLISHERS:
        if re.search(publisher.title, folded_title) and all(
            re.search(f"^(?:{column})$", names, re.M) for column in publisher.columns
        ):
            return publisher
    return Publisher(f"table-{syntax}")


def header_under(title: str) -> list[str]:
    """The columns of a file that has only this title, if its publisher is known."""
    return list(publisher_of("csv", (), title).header)
