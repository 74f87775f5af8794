"""Layouts of price exports that are not among the real samples."""

from tests.support.exports import Export, day_rows, energy_charts, entsoe_xml, epex, records, rows

BERLIN = {"timezone": "Europe/Berlin"}

# fmt: off
PRICE_EXPORTS = {
    "entsoe-utc": Export(rows(
        '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|ES"',
        '"{S:%d.%m.%Y %H:%M} - {E:%d.%m.%Y %H:%M}","{v}","EUR"'), "EUR/MWh"),
    "entsoe-eet": Export(rows(
        '"MTU (EET/EEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|EE"',
        '"{s:%d.%m.%Y %H:%M} - {wall_end:%d.%m.%Y %H:%M}","{v}","EUR"'),
        "EUR/MWh", timezone="Europe/Tallinn", options={"series": "EE"}),
    "entsoe-currency-in-cells": Export(rows(
        '"MTU (CET)","Day-ahead Price [Currency/MWh]"',
        '"{s:%d.%m.%Y %H:%M} - {wall_end:%d.%m.%Y %H:%M}","{v} PLN"'), "PLN/MWh"),
    "entsoe-two-sequences": Export(rows(
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"',
        '"{s:%d/%m/%Y %H:%M:%S} - {e:%d/%m/%Y %H:%M:%S}","BZN|DE-LU","Sequence Sequence 1",'
        '"{v}","",""\n'
        '"{s:%d/%m/%Y %H:%M:%S} - {e:%d/%m/%Y %H:%M:%S}","BZN|DE-LU","Sequence Sequence 2",'
        '"9{v}","",""'), "EUR/MWh", 15, options={"series": "DE-LU"}),
    "entsoe-xml": Export(entsoe_xml, "EUR/MWh", 15),
    "entsoe-py": Export(rows(",0", "{s},{v}"), "EUR/MWh", options={"unit": "EUR/MWh"}),
    "smard-english": Export(rows(
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;"
        "∅ DE/LU neighbours [€/MWh] Original resolutions;DE/AT/LU [€/MWh] Original resolutions",
        "{s:%b %d, %Y %I:%M %p};{wall_end:%b %d, %Y %I:%M %p};{v};1,001.50;-"),
        "EUR/MWh", 15, options={"series": "Germany/Luxembourg"}, encoding="utf-8-sig"),
    "smard-old": Export(rows(
        "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen",
        "{s:%d.%m.%Y;%H:%M};{e:%H:%M};{c}"), "EUR/MWh", encoding="cp1252"),
    "energinet": Export(rows(
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
        "{S:%Y-%m-%d %H:%M};{s:%Y-%m-%d %H:%M};DK1;7,5;9{c}\n"
        "{S:%Y-%m-%d %H:%M};{s:%Y-%m-%d %H:%M};DK2;7,5;{c}", order=-1),
        "EUR/MWh", options={"series": "DK2"}),
    "energinet-json": Export(records(
        '<"total": 9, "dataset": "DayAheadPrices", "records": [@]>',
        '<"TimeUTC": "{S:%Y-%m-%dT%H:%M:%S}", "TimeDK": "{s:%Y-%m-%dT%H:%M:%S}", '
        '"PriceArea": "DK1", "DayAheadPriceEUR": 1.5, "DayAheadPriceDKK": {v}>', order=-1),
        "DKK/MWh", 15, options={"unit": "DKK/MWh"}),
    "omie": Export(rows("MARGINALPDBC;", "{s:%Y;%m;%d};{n};1.5;{v};", "*"),
        "EUR/MWh", 15, "Europe/Madrid", {"series": "ES"}),
    "esios": Export(rows(
        "id;name;geoid;geoname;value;datetime",
        "600;Precio mercado SPOT Diario;3;España;{v};{iso}\n"
        "600;Precio mercado SPOT Diario;2;Francia;9{v};{iso}"),
        "EUR/MWh", options={"series": "España", "unit": "EUR/MWh"}),
    "epex": Export(epex, "EUR/MWh"),
    "gme": Export(rows("Data;Ora;PUN;NORD", "{s:%Y%m%d};{n};{c};1,5"),
        "EUR/MWh", options={**BERLIN, "series": "PUN", "unit": "EUR/MWh"}),
    "pse": Export(rows("Data;Godzina;RCE", "{s:%Y%m%d};{n};{c}"),
        "PLN/MWh", options={**BERLIN, "unit": "PLN/MWh"}),
    "elering": Export(rows(
        '"Ajatempel (UTC)";"Kuupäev (Eesti aeg)";"NPS Läti";"NPS Eesti"',
        '"{epoch}";"{s:%d.%m.%Y %H:%M}";"1,5";"{c}"'),
        "EUR/MWh", 15, "Europe/Tallinn", {"series": "NPS Eesti"}, "latin-1"),
    "elering-json": Export(records(
        '<"success": true, "data": <"ee": [@], "fi": [<"timestamp": 1700000000, "price": 1>]>>',
        '<"timestamp": {epoch}, "price": {v}>'),
        "EUR/MWh", options={"series": "ee", "unit": "EUR/MWh"}),
    "ember": Export(rows(
        "Country,ISO3 Code,Datetime (UTC),Datetime (Local),Price (EUR/MWhe)",
        "Austria,AUT,{S:%Y-%m-%d %H:%M:%S},{s:%Y-%m-%d %H:%M:%S},{v}"), "EUR/MWh"),
    "energy-charts-csv": Export(rows(
        'Datum (MEZ),Day Ahead Auktion (DE-LU)\n,"Preis (EUR/MWh, EUR/tCO2)"',
        "{iso},{v}"), "EUR/MWh"),
    "energy-charts-json": Export(energy_charts, "EUR/MWh", 15),
    "netztransparenz": Export(rows(
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh",
        "{s:%d.%m.%Y;%H:%M;%Z};{e:%H:%M;%Z};{c}"), "ct/kWh"),
    "nordpool-portal": Export(rows(
        "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)",
        "{s:%d.%m.%Y %H:%M:%S};{e:%d.%m.%Y %H:%M:%S};{v};1.5"),
        "EUR/MWh", 15, options={"series": "SE3"}),
    "nordpool-comma": Export(rows(
        "Elspot Prices in NOK/MWh;;;\nData was last updated 31-12-2025;;;\n;Hours;SYS;Tromsø",
        "{s:%d-%m-%Y};{s:%H}\xa0-\xa0{wall_end:%H};1,5;{c}"),
        "NOK/MWh", options={"series": "Tromsø"}, encoding="cp1252"),
    "tibber": Export(records(
        '<"data": <"viewer": <"homes": [<"currentSubscription": <"priceInfo": <"today": [@]>>>]>>>',
        '<"total": {v}, "energy": 0.1, "tax": 0.2, "startsAt": "{iso}", "currency": "SEK">'),
        "SEK/kWh"),
    "hvakosterstrommen": Export(records(
        "[@]", '<"NOK_per_kWh": {v}, "EUR_per_kWh": 0.1, "EXR": 11.5, "time_start": "{iso}", '
        '"time_end": "{iso_end}">'), "NOK/kWh", options={"series": "NOK_per_kWh"}),
    "octopus-api": Export(records(
        '<"count": 9, "next": null, "results": [@]>',
        '<"value_exc_vat": 1.5, "value_inc_vat": {v}, "valid_from": "{S:%Y-%m-%dT%H:%M:%SZ}", '
        '"valid_to": "{E:%Y-%m-%dT%H:%M:%SZ}", "payment_method": null>', order=-1),
        "p/kWh", 30, "Europe/London"),
    "agile-without-header": Export(rows("", "{S:%Y-%m-%dT%H:%M:%SZ},{s:%H:%M},C,London,{v}"),
        "p/kWh", 30, "Europe/London", {"unit": "p/kWh"}),
    "elexon": Export(rows(
        "Settlement Date,Settlement Period,System Sell Price(GBP/MWh),Net Imbalance Volume(MWh)",
        "{s:%d/%m/%Y},{n},{v},-120.5"), "GBP/MWh", 30, "Europe/London"),
    "comed": Export(records("[@]", '<"millisUTC": "{epoch}000", "price": "{v}">', order=-1),
        "c/kWh", 5, "America/Chicago", {"stamps": "start"}),
    "nyiso": Export(rows(
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"',
        '"{s:%m/%d/%Y %H:%M}","CAPITL",61757,9{v},0.5\n'
        '"{s:%m/%d/%Y %H:%M}","N.Y.C.",61761,{v},0.5'),
        "USD/MWh", 60, "America/New_York", {"series": "N.Y.C."}),
    "pjm": Export(rows(
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,type,"
        "system_energy_price_da,total_lmp_da,congestion_price_da",
        "{S:%m/%d/%Y %I:%M:%S %p},{s:%m/%d/%Y %I:%M:%S %p},1,PJM-RTO,ZONE,1.5,{v},0.5"),
        "USD/MWh", 60, "America/New_York"),
    "caiso": Export(rows(
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,MW,GROUP",
        "{S:%Y-%m-%dT%H:%M:%S}-00:00,{E:%Y-%m-%dT%H:%M:%S}-00:00,{s:%Y-%m-%d},{n},NP15,LMP,{v},1\n"
        "{S:%Y-%m-%dT%H:%M:%S}-00:00,{E:%Y-%m-%dT%H:%M:%S}-00:00,{s:%Y-%m-%d},{n},NP15,MCC,0.5,2"),
        "USD/MWh", 60, "America/Los_Angeles"),
    "ercot": Export(rows(
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        "{s:%m/%d/%Y},{hour_ending:02}:00,HB_NORTH, {v},{repeated}\n"
        "{s:%m/%d/%Y},{hour_ending:02}:00,HB_WEST, 9{v},{repeated}"),
        "USD/MWh", 60, "America/Chicago", {"series": "HB_NORTH"}),
    "ieso": Export(rows(
        "\\\\Yearly HOEP OR Predispatch Report,,,\n\\\\Created at 2026-01-31 08:00:12,,,\n"
        "Date,Hour,HOEP,Hour 1 Predispatch", "{s:%Y-%m-%d},{n},{v},1.5"),
        "CAD/MWh", 60, "Etc/GMT+5"),
    "aeso": Export(rows(
        'Pool Price\n\n""\n\nDate (HE),Price ($),30Ravg ($),AIL Demand (MW)',
        '"{s:%m/%d/%Y} {hour_ending:02}","{v}","50.5","9500.0"', order=-1), "CAD/MWh", 60,
        "America/Edmonton", {"timezone": "America/Edmonton", "unit": "CAD/MWh"}),
    "aemo-half-hours": Export(rows(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        'NSW1,"{e:%Y/%m/%d %H:%M:%S}",7000.5,{v},TRADE'),
        "AUD/MWh", 30, "Australia/Brisbane", {"timezone": "Australia/Sydney"}),
    "new-zealand": Export(rows(
        "TradingDate,TradingPeriod,PointOfConnection,DollarsPerMegawattHour",
        "{s:%Y-%m-%d},{n},ABY0111,9{v}\n{s:%Y-%m-%d},{n},HAY2201,{v}"),
        "dollars/MWh", 30, "Pacific/Auckland",
        {"timezone": "Pacific/Auckland", "series": "HAY2201"}),
    "periods-under-an-unknown-name": Export(rows(
        "Diena,Valanda,Kaina (EUR/MWh)", "{s:%Y/%m/%d},{n},{v}"), "EUR/MWh", options=BERLIN),
    "no-currency": Export(rows("start,price_per_kwh", "{iso},{v}"), "XXX/kWh"),
    "hours-across": Export(day_rows(
        "Prices in EUR/MWh\nDate;" + ";".join(f"H{n:02}" for n in range(1, 25)),
        "{s:%Y-%m-%d}", ";"), "EUR/MWh", options=BERLIN, clock_changes=False),
    "unknown-language": Export(rows("Dátum\tIdőszak\tÁr (HUF/kWh)",
        "{s:%Y. %m. %d.}\t{s:%H:%M}-{e:%H:%M}\t{c}"), "HUF/kWh", 15, options=BERLIN,
        encoding="utf-16"),
}
# fmt: on
