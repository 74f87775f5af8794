import json
import urllib.error
import urllib.request
from contextlib import ExitStack

import numpy as np
import pytest
from playwright.sync_api import expect

import gridparley as gp
from gridparley.report.live import live_pages
from gridparley.report.page import page_html
from gridparley.report.view import comparison_view, run_view
from gridparley.runtime.http_server import monitoring_pages, serving
from tests.support.browser import chromium, opened, traces
from tests.support.environment import free_port
from tests.support.small_street import StepByStep, street_tables
from tests.support.village import village, village_document
from utility_node.metrics import utility_metrics

pytestmark = pytest.mark.slow

MARKUP = '</script><img src=x onerror=alert(1)><a href="//x">&amp;</a> {{7*7}} <!--'
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def marked_up_street(**changes):
    tables = street_tables(name=MARKUP, **changes)
    tables["supply"]["currency"] = "<b>€</b>"
    tables["home"][1]["name"] = tables["home"][1]["device"][0]["name"] = MARKUP
    return tables


def page_file(folder, view):
    (folder / "report.html").write_text(page_html(view), "utf-8")
    return (folder / "report.html").as_uri()


def test_a_25_hour_day_with_markup_is_shown_offline_as_it_is(browser, tmp_path):
    day = {"start": "2025-10-26T00:00", "end": "2025-10-27T00:00", "timezone": "Europe/Berlin"}
    tables = marked_up_street(horizon=day | {"slot_minutes": 60})
    tables["supply"]["price_per_kwh"] = [0.3, 0.2, 0.1] + [0.25] * 22
    tables["home"][1]["device"][0] |= {"energy_kwh": 20, "by": "02:00"}
    result = gp.run(gp.build_scenario(tables), broker="memory")
    url = page_file(tmp_path, run_view(result))
    with opened(browser, url, offline=True, timezone_id="Pacific/Auckland") as page:
        assert page.title() == page.inner_text("#title") == MARKUP
        assert f"peaks at {result.peak_kw:.1f} kW" in page.inner_text("h1")
        load = traces(page, "load")
        assert list(load) == ["No control", "Price alone", "Negotiated", "Feeder limit"]
        assert load["Negotiated"]["y"][:25] == pytest.approx(result.load_kw, abs=1e-3)
        assert load["Negotiated"]["x"][2:4] == ["Sun 26 Oct 02:00 CEST", "Sun 26 Oct 02:00 CET"]
        assert len(set(load["Negotiated"]["x"])) == 26
        assert page.text_content("#load .xtitle") == "Local time (Europe/Berlin)"
        assert page.text_content("#prices .ytitle") == "Price (<b>€</b>/kWh)"
        assert page.evaluate("document.getElementById('gap').layout.yaxis.type") == "log"

        page.fill("#round", "0")
        expect(page.locator("#round-text")).to_contain_text(f"Round 1 of {result.rounds}")
        first_kw = traces(page, "round-load")["Round 1"]["y"][:25]
        assert first_kw == pytest.approx(result.history[0].load_kw, abs=1e-3)

        page.select_option("#home", label=f"{MARKUP} (b)")
        expect(page.locator("#home-text")).to_contain_text(f"{MARKUP} is 12 kWh short")
        assert MARKUP in page.locator("#home-power .legendtext").all_text_contents()
        assert f"b: {MARKUP} misses energy_kwh by 12 kWh" in page.inner_text("#faults")
        assert page.locator("main img, main a").count() == 0

        page.locator("#load").scroll_into_view_if_needed()
        area = page.locator("#load .nsewdrag").bounding_box()
        page.mouse.move(area["x"] + 5, area["y"] + 50)
        page.mouse.down()
        page.mouse.move(area["x"] + 4.5 / 25 * area["width"], area["y"] + 50, steps=3)
        page.mouse.up()
        ticks = ["00:00Sun 26 OctCEST", "01:00", "02:00", "02:00CET", "03:00", "04:00"]
        expect(page.locator("#prices .xtick")).to_have_text(ticks)


def test_any_of_10_000_homes_is_found_on_a_phone(browser, tmp_path):
    result = gp.run(gp.build_scenario(street_tables()), broker="memory")
    home = result.homes["a"]
    homes = {
        f"h{n}": home.model_copy(
            update={"load_kw": np.full(4, n), "bill": 0.0, "no_control_bill": n - 2499.5}
        )
        for n in range(10_000)
    }
    url = page_file(tmp_path, run_view(result.model_copy(update={"homes": homes})))
    with opened(browser, url, **PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.evaluate("document.querySelectorAll('*').length") < 5000
        assert "7,500 of 10,000; worse off: 2,500" in page.inner_text("#gains-text")
        page.fill("#home-search", "H7654")
        expect(page.locator("#home-text")).to_contain_text("h7654 draws 30616.0 kWh")
        page.locator("#extremes > div:last-child button").first.tap()
        expect(page.locator("#home-text")).to_contain_text("h0 draws 0.0 kWh")


def test_a_page_of_very_many_homes_ranks_all_and_has_a_sample_s_plans(
    browser, tmp_path, monkeypatch
):
    monkeypatch.setattr("gridparley.report.view._MOST_PACKED", 200)
    result = gp.run(gp.build_scenario(street_tables()), broker="memory")
    homes = {
        f"h{n}": result.homes["a"].model_copy(
            update={"load_kw": np.full(4, n), "bill": 0.0, "no_control_bill": n - 249.5}
        )
        for n in range(1000)
    }
    url = page_file(tmp_path, run_view(result.model_copy(update={"homes": homes})))
    with opened(browser, url) as page:
        assert "750 of 1,000; worse off: 250" in page.inner_text("#gains-text")
        page.fill("#home-search", "h992")
        expect(page.locator("#home-text")).to_contain_text("not among the 208 homes")
        expect(page.locator("#home-power")).to_be_hidden()
        page.fill("#home-search", "h994")
        expect(page.locator("#home-text")).to_contain_text("h994 draws 3976.0 kWh")
        expect(page.locator("#home-power")).to_be_visible()


def test_a_comparison_shows_each_mechanism_in_detail(browser, tmp_path):
    comparison = gp.compare(gp.build_scenario(street_tables()), max_rounds=12)
    with opened(browser, page_file(tmp_path, comparison_view(comparison)), **PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.inner_text("#plans .best td") == "proximal"
        assert {*comparison.results, "central"} < traces(page, "compared-load").keys()
        page.select_option("#mechanism", label="uniform")
        expect(page.locator("#run-answer")).to_contain_text("breaks a limit by 3.0 kW")
        assert traces(page, "load")["Negotiated"]["y"][:4] == [9, 1, 1, 1]


def test_the_live_page_follows_a_negotiation_beside_the_metrics(browser):
    scenario = gp.build_scenario(marked_up_street())
    street, port = StepByStep(scenario), free_port()
    utility, url = street.utility, f"http://127.0.0.1:{port}/"
    pages = monitoring_pages(lambda: utility_metrics(utility), lambda: None)
    with ExitStack() as server:
        server.enter_context(serving(pages | live_pages(utility, scenario), port))
        with opened(browser, url) as page:
            assert page.inner_text("h1") == "No negotiation has opened yet. Homes online: 0 of 2."
            street.run(rounds=2)
            expect(page.locator("#round-text")).to_contain_text("Round 2 of 2")
            assert page.inner_text("h1").startswith("Nothing is agreed yet: round 2")

            street.run()
            expect(page.locator("#home option")).to_have_text(["a", f"{MARKUP} (b)"])
            assert "certified within" in page.inner_text("h1")
            load_kw = traces(page, "load")["Negotiated"]["y"][:4]
            assert load_kw == pytest.approx(utility.last_decision.load_kw, abs=1e-3)
            assert page.title() == MARKUP
            assert page.locator("main img, main a").count() == 0

            with urllib.request.urlopen(f"{url}metrics") as metrics:
                assert b"gridparley_" in metrics.read()
            with pytest.raises(urllib.error.HTTPError, match="405"):
                urllib.request.urlopen(url, data=b"")
            server.close()
            expect(page.locator("#live")).to_have_text("no answer from the utility")


def test_the_feeder_is_drawn_for_each_plan_and_follows_the_slider(browser, tmp_path):
    document = village_document()
    document["data"]["node"][9]["name"] = name = MARKUP[:60]
    (tmp_path / "net.json").write_text(json.dumps(document))
    result = gp.run(village(file=tmp_path / "net.json", enforce=False), broker="memory")
    with opened(browser, page_file(tmp_path, run_view(result)), **PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        figures = page.locator("#feeders figure").all()
        for figure, key in zip(figures, ("no_control", "price_only", "plan"), strict=True):
            check = result.network.checks[key]
            for slot in (int(check.lowest_pu.argmin()), int(check.lowest_pu.argmax())):
                page.fill("#network-slot", str(slot))
                fills = figure.locator(".bus").evaluate_all("all => all.map(x => x.style.fill)")
                is_low = check.voltage_pu[:, :, slot].min(axis=1) < 0.94
                assert [fill == "rgb(216, 27, 60)" for fill in fills] == is_low.tolist()
                assert f"{result.slot_starts[slot]:%H:%M}" in page.inner_text("#network-time")
        figures[0].locator(".bus").nth(9).tap()
        assert f"Bus {name} (" in page.inner_text("#network-picked")
