"""Layouts of one home's meter exports that are not among the real samples."""

from tests.support.exports import Export, day_rows, records, rows

BERLIN = {"timezone": "Europe/Berlin"}
KWH = "kWh per interval"
_HALF_HOUR_ENDS = [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)]

# fmt: off
LOAD_EXPORTS = {
    "fluvius": Export(rows(
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;"
        "Volume;Eenheid;Validatiestatus;Omschrijving",
        '{s:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Digitale meter;'
        'Afname Dag;{c};kWh;Uitgelezen;\n'
        '{s:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Digitale meter;'
        'Injectie Dag;0,5;kWh;Uitgelezen;'), KWH, 15),
    "linky": Export(rows(
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;"
        "Grandeur metier;Etape metier;Unite;Pas en minutes\n"
        "00000000000001;Courbe de charge;01/01/2025;31/12/2025;Energie active;Consommation;"
        "Comptage Brut;W;\nHorodate;Valeur", "{iso_end};{v}"), "W (mean)", 30),
    "fingrid": Export(rows(
        "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;"
        "Määrä;Laatu",
        "643000000000000001;8716867000030;PT15M;kWh;BN01;{S:%Y-%m-%dT%H:%M:%SZ};{c};OK"), KWH, 15),
    "esb-networks": Export(rows(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        "10000000001,000000000000000001,{v},Active Import Interval (kW),{e:%d-%m-%Y %H:%M}\n"
        "10000000001,000000000000000001,0.5,Active Export Interval (kW),{e:%d-%m-%Y %H:%M}",
        order=-1), "kW (mean)", 30, "Europe/Dublin"),
    "datadis": Export(rows(
        "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        "ES0000000000000001AA;{s:%d/%m/%Y};{n};{c};0,5;0,0;R"), KWH, 60, "Europe/Madrid"),
    "octopus": Export(rows(
        "Consumption (kwh), Estimated Cost Inc. Tax (p), Start, End",
        "{v}, 4.5, {iso}, {iso_end}"), KWH, 30, "Europe/London"),
    "eloverblik": Export(rows(
        "Målepunkt id;Fra dato;Til dato;Mængde;Måleenhed;Kvalitet;Type",
        "571300000000000001;{s:%d-%m-%Y %H:%M:%S};{e:%d-%m-%Y %H:%M:%S};{c};KWH;Målt;Tidsserie"),
        KWH, options=BERLIN),
    "elhub": Export(rows("Fra,Til,KWH 60 Forbruk,Kvalitet",
        '{s:%d.%m.%Y %H:%M},{e:%d.%m.%Y %H:%M},"{c}",Avlest'), KWH, options=BERLIN),
    "netz-noe": Export(rows("Messzeitpunkt;Gemessener Verbrauch (kWh);Ersatzwert;",
        "{e:%d.%m.%Y %H:%M};{c};;"), KWH, 15, options=BERLIN),
    "wiener-netze": Export(rows(
        "Datum;Zeit von;Zeit bis;AT0010000000000000001000000000001 - Verbrauch [kWh];;",
        "{s:%d.%m.%Y;%H:%M:%S};{e:%H:%M:%S};{c};;"), KWH, 15, options=BERLIN),
    "e-redes": Export(rows("Data;Hora;Consumo registado, Ativa (kW)",
        "{e:%Y/%m/%d;%H:%M};{c}"), "kW (mean)", 15, "Europe/Lisbon", {"timezone": "Europe/Lisbon"}),
    "sdge": Export(rows(
        "Name,A CUSTOMER\nMeter Number,00000001\nInterval UOM,Minute(s)\n"
        "Reading Start,1/1/2025 00:00\nReading End,12/31/2025 23:45\nTotal Usage,817.415\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        '"00000001","{s:%m/%d/%Y}","{s:%I:%M %p}","15","{v}","","{v}"'),
        KWH, 15, "America/Los_Angeles", {"timezone": "America/Los_Angeles"}),
    "pge": Export(rows(
        "\nName,A CUSTOMER\nAccount Number,1\nService,Service 1\n\n"
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
        "Electric usage,{s:%Y-%m-%d,%H:%M},{s:%H}:59,{v},0.00,$0.03,"),
        KWH, 60, "America/Los_Angeles", {"timezone": "America/Los_Angeles"}),
    "smart-meter-texas": Export(rows(
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,"
        "ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION",
        "'1000000000000000001,{s:%m/%d/%Y},{E:%m/%d/%Y} 07:31:02,{s:%H:%M},{e:%H:%M},{v},A,"
        "Consumption"), KWH, 15, "America/Chicago", {"timezone": "America/Chicago"}),
    "pecan-street": Export(rows("dataid,local_15min,air1,car1,grid,solar,leg1v",
        "661,{s:%Y-%m-%d %H:%M:%S%z},0.5,,{v},0.1,120.5"),
        "kW (mean)", 15, "America/Chicago", {"unit": "kW"}),
    "smart-grid-smart-city": Export(rows(
        "CUSTOMER_ID,READING_DATETIME,CALENDAR_KEY,EVENT_KEY,GENERAL_SUPPLY_KWH,"
        "CONTROLLED_LOAD_KWH,GROSS_GENERATION_KWH",
        "10006414,{s:%Y-%m-%d %H:%M:%S},{epoch},0,{v},0.5,0"), KWH, 30, "Australia/Brisbane",
        {"timezone": "Australia/Brisbane", "series": "GENERAL_SUPPLY_KWH"}),
    "lcl-original": Export(rows(
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ,Acorn,Acorn_grouped",
        "MAC999999,Std,{s:%d/%m/%Y %H:%M:%S}, {v} ,ACORN-A,Affluent"), KWH, 30, "UTC"),
    "lcl-half-hour-blocks": Export(day_rows(
        "LCLid,day," + ",".join(f"hh_{n}" for n in range(48)), "MAC999999,{s:%Y-%m-%d}"),
        KWH, 30, "UTC"),
    "ausgrid": Export(day_rows(
        "Solar home electricity data - see the notes\nCustomer,Generator Capacity,Postcode,"
        "Consumption Category,date," + ",".join(_HALF_HOUR_ENDS), "1,3.78,2076,GC,{s:%d-%b-%y}"),
        KWH, 30, "Australia/Sydney", clock_changes=False),
    "refit": Export(rows("Time,Unix,Aggregate,Appliance1,Appliance2,Issues",
        "{s:%Y-%m-%d %H:%M:%S},{epoch},{v},0,1,0"),
        "W (mean)", 15, "Europe/London", {"unit": "W", "series": "Aggregate"}),
    "shelly": Export(rows("Date/time UTC,Active energy Wh (1),Returned energy Wh (1),Min V,Max V",
        "{S:%Y-%m-%d %H:%M},{v},0.00,229.5,231.5"), "Wh per interval", 10),
    "n3rgy": Export(rows("timestamp (UTC),energyConsumption (kWh)", "{E:%Y-%m-%d %H:%M},{v}"),
        KWH, 30, "Europe/London", {"stamps": "end"}),
    "tibber": Export(records(
        '<"data": <"viewer": <"homes": [<"consumption": <"nodes": [@]>>]>>>',
        '<"from": "{iso}", "to": "{iso_end}", "cost": 0.5, "unitPrice": 0.3, "consumption": {v}, '
        '"consumptionUnit": "kWh">'), KWH),
    "end-of-day-as-24": Export(rows("Datum;Uhrzeit;Bezug [kW]", "{s:%d.%m.%y};{end_24};{c}"),
        "kW (mean)", 15, options=BERLIN),
    "settlement-periods": Export(rows("Settlement Date,Settlement Period,Import (kWh)",
        "{s:%d/%m/%Y},{n},{v}"), KWH, 30, "Europe/London"),
    "end-of-day-as-0": Export(rows("Date,Time,kWh", "{s:%Y-%m-%d},{wall_end:%H:%M},{v}"),
        KWH, 30, options=BERLIN),
    "times-as-numbers": Export(rows("Date,Time,kWh", "{s:%Y-%m-%d},{s.hour}{s:%M},{v}"),
        KWH, 30, options=BERLIN),
    "zone-above": Export(rows("# unit: kW\n# time zone: Europe/Helsinki\nAika;value",
        "{s.day}.{s.month}.{s.year} klo {s.hour}.{s:%M};{c}"), "kW (mean)", 60, "Europe/Helsinki"),
    "javascript-dates": Export(rows("time,kWh",
        "{s:%a %b %d %Y %H:%M:%S GMT%z} (Central European Time),{v}"), KWH),
    "day-and-unit-rows": Export(rows(
        "Lastgang;;\nZählpunkt;DE0001;\n;;\nZeitstempel;Wirkleistung;Blindleistung\n;kW;kvar",
        "{s:%a %d.%m.%Y %H:%M};{c};0,5", "Summe;123,4;5,6"), "kW (mean)", 15, options=BERLIN),
}
# fmt: on
