"""What the status, the metrics and the pages show of the meters and the homes."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect
from prometheus_client import CollectorRegistry, generate_latest

from gridparley.runtime.http_server import serving
from gridparley.services.utility.monitoring.live_status import service_metrics, status_of
from gridparley.services.utility.monitoring.pages import service_pages
from protocol.messages import Health, HomeStatus, MeterData, Override, Shortfall
from protocol.metrics import Collector
from tests.support.browser import chromium, opened, traces
from tests.support.environment import free_port
from tests.support.live_feeder import Feeder
from tests.support.pilot_record import archive_at, meter, street_kw
from tests.support.small_street import invoke

HOMES = ("elm-12", "oak-3")
MARKUP = "<img src=x onerror=alert(1)> sauna"


def overloaded(**tables):
    """After three hours of 18 kW on a feeder of 9, and a restart."""
    feeder = Feeder(import_limit_kw=9, tables=tables)
    feeder.join(HOMES)
    feeder.run(241)
    for name in HOMES:
        data = MeterData(
            home=name, start=feeder.began, slot_minutes=60, load_kw=[9] * 3, planned_kw=[1] * 3
        )
        feeder.service.meter_data([(name, data)])
    feeder.start()
    feeder.run(1)
    soon, now = datetime.now(UTC) + timedelta(days=10), feeder.now()
    faulty = Health(
        software="0.1.0", switches_ok=False, certificate_expires=soon, problems=[MARKUP]
    )
    notes = {
        "overrides": [Override(kind="opt_out", since=now)],
        "shortfalls": [Shortfall(device="limousine", due=now, missing_kwh=2.5)],
    }
    feeder.service.home_status(HomeStatus(home="oak-3", at=now, health=faulty, **notes))
    sound = Health(software="0.1.0", meter_ok=True, disk_ok=True, disk_free_mb=2100)
    feeder.service.home_status(HomeStatus(home="elm-12", at=now, health=sound))
    return feeder


def metrics_of(service):
    registry = CollectorRegistry()
    registry.register(Collector(lambda: service_metrics(service)))
    return generate_latest(registry).decode()


def test_the_status_and_the_metrics_tell_of_an_overload_and_of_each_fault():
    feeder = overloaded()
    status = status_of(feeder.service)
    said = "\n".join(status.lines())
    assert "outside the limit for 3 h of the last 24 hours, by up to 9.00 kW" in said
    assert "2026-01-14 20:00 to 23:00, by up to 9.00 kW" in said
    assert "oak-3: a switch does not answer; the certificate expires within a month" in said
    assert "Short, or about to be: 1 home, by 2.5 kWh" in said
    assert "ok, 2,100 MB free" in list(status.health_table())[2]
    metrics = metrics_of(feeder.service)
    assert 'gridparley_utility_homes_with_fault{fault="switches"} 1.0' in metrics
    assert "gridparley_utility_metered_overload_minutes 180.0" in metrics
    assert not any(name in metrics for name in HOMES)
    feeder.run(50)
    assert [home.faults[0] for home in status_of(feeder.service).health] == ["silent", "silent"]


def test_an_overload_that_goes_on_is_told_as_such_and_a_leaver_is_not_listed():
    feeder = Feeder(import_limit_kw=3, enrolled=HOMES)
    feeder.join(HOMES, devices=())[0].base_kw = 15
    feeder.service.home_status(HomeStatus(home="left", at=feeder.now()))
    feeder.run(12)
    status = status_of(feeder.service)
    assert "outside its limit NOW, since 2026-01-14 20:00" in status.overload_line()
    assert (status.live_overloads[-1].end, status.health) == (feeder.now(), [])
    feeder.homes[HOMES[0]].base_kw = 1
    feeder.run(2)
    assert status_of(feeder.service).overload_line().startswith("Live power lay outside the limit")


@pytest.mark.parametrize(("host", "has_words"), [("127.0.0.1", True), ("0.0.0.0", False)])
def test_each_page_shows_no_more_of_a_home_than_it_should(host, has_words):
    with ThreadPoolExecutor(1) as cores:
        pages = service_pages(overloaded(http={"host": host}).service, cores)
        shown = {path: make().body.decode() for path, make in pages.items() if path[-2:] != "js"}
    for path, text in shown.items():
        is_private = path in ("/status", "/homes")
        assert ("oak-3" in text, "sauna" in text) == (is_private, is_private and has_words), path
        assert "limousine" not in text
        assert "opt_out" not in text


def test_while_acknowledgements_arrive_pages_read_them_only_on_the_cores_thread():
    feeder, is_over = Feeder(import_limit_kw=400), threading.Event()
    feeder.join([f"h{n}" for n in range(40)], devices=())
    with ThreadPoolExecutor(1) as cores, ThreadPoolExecutor(1) as server:
        pages, readers = service_pages(feeder.service, cores), set()
        unacknowledged = type(feeder.service.utility.group).unacknowledged.fget

        class Watched(type(feeder.service.utility.group)):
            @property
            def unacknowledged(self):
                readers.add(threading.current_thread())
                return unacknowledged(self)

        feeder.service.utility.group.__class__ = Watched

        def scrape():
            while not is_over.is_set():
                json.loads(pages["/status"]().body), json.loads(pages["/report.json"]().body)

        scraping = server.submit(scrape)
        try:
            for _ in range(3):
                cores.submit(feeder.run, 1).result()
        finally:
            is_over.set()
        scraping.result()
        assert feeder.negotiations() == 1
        assert readers == {cores.submit(threading.current_thread).result()}


def test_the_pages_in_a_browser(tmp_path):
    feeder, port = overloaded(), free_port()
    with archive_at(tmp_path / "utility.db", import_limit_kw=[9]) as archive:
        for number, load_kw in enumerate(street_kw(0, homes=4)):
            meter(archive, f"h{number}", "2026-01-05", load_kw)
    assert invoke("verify", tmp_path, "--from", "2026-01-26", "--out", tmp_path).exit_code == 0
    with (
        ThreadPoolExecutor(1) as cores,
        serving(service_pages(feeder.service, cores), port),
        chromium() as browser,
    ):
        with opened(browser, f"http://127.0.0.1:{port}/") as page:
            assert page.inner_text("h1").startswith(
                "The metered load lay outside the limit for 3 h"
            )
            assert "20:00 to 23:00, by up to 9.00 kW" in page.inner_text("#faults")
            assert traces(page, "panel-1")["Metered"]["y"][-4:] == [18] * 4
            assert set(traces(page, "load")["Feeder limit"]["y"]) == {9}
            page.click("text=Each home's health")
            expect(page.locator("#panels")).to_contain_text(MARKUP, timeout=60_000)
            assert page.locator("tbody td:first-child").all_inner_texts() == ["oak-3", "elm-12"]
        with opened(browser, (tmp_path / "verification.html").as_uri()) as page:
            assert len(traces(page, "panel-1")["Metered"]["y"]) == 7 * 24 + 1
            assert traces(page, "panel-3").keys() == {"Baseline", "Metered"}
            assert page.locator("tbody tr").count() == 4
