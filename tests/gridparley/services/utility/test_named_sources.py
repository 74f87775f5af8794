"""The named publishers, paged replies and `Retry-After`, against servers on loopback."""

import json
import re
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridparley.services.utility.check import findings
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources import areas, download
from protocol.common.errors import InputError
from tests.support.environment import shared_file
from tests.support.field_utility import at_once, berlin, write_config
from tests.support.publishers import NO_DATA, Publishers, per_mwh
from tests.support.web_server import answering
from utility_node.operations.price_cache import PriceCache
from utility_node.operations.price_poller import PriceFetch, PricePoller

SOURCES = [
    ("ENTSO-E", {"area": "DE-LU"}, "Europe/Berlin"),
    ("entsoe", {"area": "PT"}, "Europe/Lisbon"),
    ("Nord Pool", {"area": "FI"}, "Europe/Helsinki"),
    ("awattar", {"area": "at"}, "Europe/Vienna"),
    ("octopus", {"area": "C", "product": "AGILE-24-10-01"}, "Europe/London"),
    ("energi-data-service", {"area": "DK1"}, "Europe/Copenhagen"),
    ("energy-charts", {"area": "GR"}, "Europe/Athens"),
]


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ENTSOE_TOKEN", "the+token")
    with answering(Publishers("2026-01-15")) as started:
        yield started


def site_with(folder, timezone="Europe/Berlin", minutes=60, schedule=None, **supply):
    supply = {"price_file": None, "currency": None} | supply
    schedule = {"timezone": timezone, "slot_minutes": minutes} | (schedule or {})
    return UtilitySetup(write_config(folder, schedule=schedule, supply=supply))


def fetch(site, now="2026-01-14T17:00"):
    zone = ZoneInfo(site.timetable.timezone)
    horizon = site.timetable.horizon(datetime.fromisoformat(now).replace(tzinfo=zone))
    return horizon, site.prices.fetch(horizon)


@pytest.mark.parametrize(("source", "keys", "timezone"), SOURCES)
@pytest.mark.parametrize(
    ("now", "last_day", "minutes"),
    [
        ("2026-01-14T17:00", "2026-01-15", 60),
        ("2026-01-14T00:10", "2026-01-14", 15),
        ("2026-01-14T23:40", "2026-01-15", 30),
        ("2026-03-28T17:00", "2026-03-29", 15),
        ("2026-10-24T17:00", "2026-10-25", 20),
    ],
)
def test_every_slot_that_is_waited_for_has_its_price(
    tmp_path, server, source, keys, timezone, now, last_day, minutes
):
    server.answer = Publishers(last_day)
    site = site_with(
        tmp_path, timezone, minutes, price_source=source, price_server=server.url, **keys
    )
    horizon, found = fetch(site, now)
    assert (found.problem, found.warnings) == (None, ())
    assert PriceCache(found.per_kwh).missing(horizon) == []
    assert found.per_kwh == pytest.approx({at: per_mwh(at) / 1000 for at in found.per_kwh})


@pytest.mark.parametrize(("source", "keys", "timezone"), SOURCES)
def test_prices_that_are_not_out_are_no_fault(tmp_path, server, source, keys, timezone):
    site = site_with(tmp_path, timezone, price_source=source, price_server=server.url, **keys)
    horizon, found = fetch(site, "2026-01-15T17:00")
    assert found.problem is None
    assert "not published yet" in found.unpublished
    assert PriceCache(found.per_kwh).missing(horizon)[0] == berlin("2026-01-16T00:00")
    _, found = fetch(site, "2026-01-20T17:00")
    assert (found.per_kwh, found.problem) == ({}, None)
    assert "not published yet" in found.unpublished
    said = "\n".join(findings(site))
    assert "The source answers that the prices are not published yet" in said


def test_the_schedule_follows_the_publishers_day_unless_it_is_given(tmp_path):
    keys = {"price_source": "octopus", "area": "C", "product": "AGILE-24-10-01"}
    usual = site_with(tmp_path, "Europe/London", **keys)
    assert (usual.timetable.daily_at, usual.timetable.until) == (time(16, 15), time(23))
    assert usual.config.supply.currency == "GBP"
    own = site_with(tmp_path, "Europe/London", schedule={"daily_at": "18:00"}, **keys).timetable
    assert (own.daily_at, own.until) == (time(18), time(23))
    finnish = site_with(tmp_path, "Europe/Helsinki", price_source="nordpool", area="FI").timetable
    assert (finnish.daily_at, finnish.until) == (time(14), time(0))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"price_source": "nordpol", "area": "FI"}, "did you mean 'nordpool'"),
        ({"price_source": "nordpool"}, "needs an area; give one of: AT, BE"),
        ({"price_source": "awattar", "area": "FR"}, "no area 'FR'; use one of: AT, DE-LU"),
        ({"price_source": "awattar", "area": "AT", "currency": "CHF"}, "gives prices in EUR"),
        ({"price_source": "octopus", "area": "C"}, "needs the code of a product"),
        ({"price_source": "awattar", "area": "AT", "series": "x"}, "leave series out"),
        ({"price_source": "openadr"}, r"needs an \[openadr.ven\] table"),
        ({"price_per_kwh": 1, "area": "FI"}, "area goes with a publisher's price_source"),
        ({"price_source": "entsoe", "area": "FI"}, "'ENTSOE_TOKEN' is not set"),
    ],
)
def test_keys_that_do_not_fit_the_publisher_are_refused(tmp_path, monkeypatch, keys, said):
    monkeypatch.delenv("ENTSOE_TOKEN", raising=False)
    with pytest.raises(InputError, match=said):
        site_with(tmp_path, **keys)


def test_each_zones_code_has_the_right_check_character():
    letters = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in areas.ENTSOE.values():
        total = sum((16 - n) * letters.index(letter) for n, letter in enumerate(code[:15]))
        assert code[15] == letters[36 - (total - 1) % 37], code


def test_a_refusal_shows_the_publishers_reason_and_not_the_token(tmp_path, server):
    keys = {"price_source": "entsoe", "area": "FI", "price_token": "a+wrong+token"}
    _, found = fetch(site_with(tmp_path, price_server=server.url, **keys))
    assert "ENTSO-E (FI): it answered 401 Unauthorized (Unauthorized token ***)" in found.problem
    keys = {"price_source": "octopus", "area": "C", "product": "AGILE"}
    _, found = fetch(site_with(tmp_path, price_server=server.url, **keys))
    assert "No EnergyTariff matches" in found.problem


@pytest.mark.parametrize(
    "body",
    [
        "<html>Maintenance</html>",
        {"unix_seconds": [1768406400], "price": ["12"], "unit": "EUR / MWh"},
        {"unix_seconds": [1768406400], "price": [float("nan")], "unit": "EUR / MWh"},
        {"unix_seconds": [1768406400], "price": [12], "unit": "ct / kWh"},
        {"unix_seconds": [1768406400, 1768407300], "price": [12], "unit": "EUR / MWh"},
    ],
)
def test_an_answer_in_another_form_gives_no_price(tmp_path, server, body):
    server.answer = lambda asked: (200, body)
    keys = {"price_source": "energycharts", "area": "NL", "price_server": server.url}
    _, found = fetch(site_with(tmp_path, minutes=15, **keys))
    assert not found.per_kwh
    assert re.search("not in the form known|is not JSON|not EUR/MWh", found.problem)


def test_an_answer_for_another_area_gives_no_price(tmp_path, server):
    def french(asked, answer=server.answer):
        area = '<in_Domain.mRID codingScheme="A01">10YFR-RTE------C</in_Domain.mRID>'
        return 200, answer(asked)[1].replace("<Period>", f"{area}<Period>")

    server.answer, keys = french, {"price_source": "entsoe", "price_server": server.url}
    assert fetch(site_with(tmp_path, area="FR", **keys))[1].problem is None
    _, found = fetch(site_with(tmp_path, area="FI", **keys))
    assert not found.per_kwh
    assert "is for 10YFR-RTE------C, not 10YFI-1--------U" in found.problem


def test_real_answers_of_nord_pool_and_awattar_are_read(tmp_path, server):
    norway = json.loads(shared_file("data/prices/nordpool_no_15min_2025-10-17.json").read_text())
    server.answer = lambda asked: (200, norway)
    keys = {"price_source": "nordpool", "area": "NO4", "currency": "NOK"}
    _, found = fetch(site_with(tmp_path, minutes=15, price_server=server.url, **keys), "2025-10-17")
    right = [entry["entryPerArea"]["NO4"] / 1000 for entry in norway["multiAreaEntries"]]
    assert list(found.per_kwh.values()) == pytest.approx(right)
    austria = json.loads(shared_file("data/prices/awattar_at_2025-05-11.json").read_text())
    server.answer = lambda asked: (200, austria)
    keys = {"price_source": "awattar", "area": "AT", "price_server": server.url}
    _, found = fetch(site_with(tmp_path, **keys), "2025-05-11")
    right = [entry["marketprice"] / 1000 for entry in austria["data"]]
    assert list(found.per_kwh.values()) == pytest.approx(right)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ((204, b""), "no content"),
        ((200, []), "an empty list"),
        ((200, {"deliveryAreas": ["FI"], "multiAreaEntries": []}), "an empty list"),
        ((200, NO_DATA.format("No matching data found for X")), "No matching data found for X"),
        ((400, NO_DATA.format("No matching data found for X")), "No matching data found for X"),
    ],
)
def test_any_address_may_say_that_it_has_nothing_yet(tmp_path, server, answer, reason):
    server.answer = lambda asked: answer
    _, found = fetch(site_with(tmp_path, price_url=server.url))
    assert found.problem is None
    assert reason in found.unpublished


def test_the_pages_of_any_address_are_followed_but_not_to_another_server(tmp_path, server):
    path = "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C"
    url = f"{server.url}{path}/standard-unit-rates/?period_from={{start}}&period_to={{end}}"
    site = site_with(tmp_path, price_url=url)
    _, found = fetch(site)
    assert len(server.asked) == 4
    assert found.per_kwh == pytest.approx({at: per_mwh(at) / 1000 for at in found.per_kwh})
    assert len(found.per_kwh) == 48
    with answering(lambda asked: (200, [])) as other:
        server.answer = lambda asked: (200, [1], {"Link": f'<{other.url}/2>; rel="next"'})
        assert "on another server" in fetch(site)[1].problem
        assert other.asked == []
    server.answer = lambda asked: (200, {"next": "?page=2", "results": [1]})
    assert "pages had not ended after 2" in fetch(site)[1].problem


def test_a_short_wait_is_sat_out_and_a_long_one_stops_the_fetch(tmp_path, server, monkeypatch):
    waits, publishers = [], server.answer
    monkeypatch.setattr(download.time, "sleep", waits.append)
    busy = [(503, b"", {"Retry-After": "2"})]
    server.answer = lambda asked: busy.pop() if busy else publishers(asked)
    site = site_with(tmp_path, price_source="nordpool", area="SE3", price_server=server.url)
    assert (fetch(site)[1].problem, waits) == (None, [2])
    for text in (
        "1800",
        f"{datetime.now(ZoneInfo('GMT')) + timedelta(minutes=30):%a, %d %b %Y %T GMT}",
    ):
        server.asked.clear()
        server.answer = lambda asked, text=text: (429, b"", {"Retry-After": text})
        found = fetch(site)[1]
        assert found.retry_after.total_seconds() == pytest.approx(1800, abs=60)
        assert len(server.asked) == 1


def test_the_poller_keeps_away_as_asked_and_then_fills_in_an_outage(tmp_path):
    timetable, asked = site_with(tmp_path, price_per_kwh=1).timetable, []
    busy = PriceFetch({}, "busy", retry_after=timedelta(hours=1))

    def start_fetch(horizon):
        asked.append(horizon.start)
        return at_once(lambda: busy)

    cache = PriceCache({berlin("2026-01-12T23:00"): 0.1})
    poller = PricePoller(start_fetch, cache, timedelta(minutes=5), may_estimate=True)
    for clock_time, fetches in (("13:30", 1), ("13:40", 1), ("14:00", 1), ("14:30", 2)):
        now = berlin(f"2026-01-14T{clock_time}")
        assert poller.is_current(now, timetable.horizon(now), timetable.last_due(now))
        assert asked == [berlin("2026-01-13T00:00")] * fetches
