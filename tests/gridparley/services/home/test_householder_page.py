"""The householder's page in Chromium, as on a phone, in front of a home on virtual time."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from gridparley.runtime.http_server import Page, serving
from tests.support.bench_home import BATTERY, CAR, WASHER, local
from tests.support.browser import chromium, opened
from tests.support.environment import free_port
from tests.support.served_home import SECRET, ServedHome

# The phone is in another time zone than the home.
PHONE = {"viewport": {"width": 360, "height": 740}, "timezone_id": "America/New_York"}
MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@contextmanager
def unlocked(browser, home):
    with opened(browser, home.url, **PHONE) as page:
        page.evaluate("secret => localStorage.setItem('secret', secret)", SECRET)
        page.reload()
        yield page


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_it_tells_the_night_in_the_homes_time_and_fits_a_phone(browser, tmp_path):
    devices = CAR + f'name = "{MARKUP}"' + WASHER + BATTERY
    name = "Averyveryverylongnamewithnoplacetobreakitatall " + MARKUP
    with (
        ServedHome(tmp_path, devices, home={"name": name}) as home,
        opened(browser, home.url, **PHONE) as page,
    ):
        text = page.inner_text("main").replace("\u00a0", " ")
        assert name in text and page.locator("img").count() == 0
        assert "Needs 10 kWh by 07:00 tomorrow" in text
        assert "Runs 01:30 to 02:45" in text
        assert "Power is cheapest at 02:00 (€0.20 a kWh)" in text
        assert page.locator(".bars i").count() == 24
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        heights = [each.bounding_box()["height"] for each in page.locator("main button").all()]
        assert len(heights) == 3 and min(heights) >= 44


def test_a_change_asks_for_the_secret_once(browser, tmp_path):
    with ServedHome(tmp_path) as home, opened(browser, home.url, **PHONE) as page:
        button(page, "Charge now").click()
        page.get_by_label("Secret", exact=True).fill("a wrong one")
        button(page, "Continue").click()
        expect(page.get_by_text("That is not the secret")).to_be_visible()
        assert not home.car.is_on
        page.get_by_label("Secret", exact=True).fill(SECRET)
        button(page, "Continue").click()
        expect(page.get_by_text("It charges now, as you asked.")).to_be_visible()
        assert home.car.is_on
        page.reload()
        button(page, "Stop").click()
        button(page, "Opt out for 24 hours").click()
        expect(page.get_by_text("You have opted out until 19:1")).to_be_visible()
        button(page, "Resume now").click()
        expect(page.get_by_text("Following today's plan")).to_be_visible()


def test_a_need_is_met_and_one_that_cannot_be_is_warned_of(browser, tmp_path):
    def need(energy, day, time):
        page.get_by_label("I need this much").fill(energy)
        page.get_by_label("On", exact=True).select_option(label=day)
        page.get_by_label("By", exact=True).fill(time)
        button(page, "Save").click()

    with ServedHome(tmp_path) as home, unlocked(browser, home) as page:
        button(page, "I need…").click()
        need("6", "Today", "08:00")
        expect(page.locator("#need .error")).not_to_be_empty()
        need("40", "Today", "21:00")
        expect(page.locator("#warnings")).to_contain_text("kWh")
        button(page, "Back to the usual").click()
        expect(page.locator("#warnings")).to_be_empty()
        before_kwh = home.car.got_kwh
        button(page, "I need…").click()
        need("6", "Today", "23:30")
        expect(page.locator(".lead")).to_contain_text("by 23:30 today")
        home.until("2026-01-14 23:30")
        assert home.car.got_kwh - before_kwh == pytest.approx(6, abs=0.35)
        assert home.bench.now() == local("2026-01-14 23:30")


def test_it_says_when_a_switch_or_the_controller_does_not_answer(browser, tmp_path):
    with ServedHome(tmp_path) as home, opened(browser, home.url, **PHONE) as page:
        home.car.is_reachable = False
        home.until("2026-01-14 19:30")
        page.reload()
        page.get_by_text("Something is not working").click()
        expect(page.get_by_text("The switch of car does not answer")).to_be_visible()
        home.server.close()
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        expect(page.get_by_text("This is how things stood at 19:30")).to_be_visible()


def test_another_sites_page_can_neither_change_nor_read_nor_frame_it(browser, tmp_path):
    port = free_port()
    other_site = serving({"/": lambda: Page(b"<body></body>", "text/html")}, port)
    with ServedHome(tmp_path) as home, other_site, unlocked(browser, home) as page:
        other = page.context.new_page()
        other.goto(f"http://127.0.0.1:{port}/")
        outcomes = other.evaluate(
            """async ([url, secret]) => {
                const wish = { method: "POST", body: '{"wish": "opt_out"}' };
                const bearer = { Authorization: "Bearer " + secret };
                const tries = [
                    fetch(url + "wish", { ...wish, mode: "no-cors", credentials: "include" }),
                    fetch(url + "wish", { ...wish, headers: bearer }),
                    fetch(url + "overview"),
                ];
                const frame = document.body.appendChild(document.createElement("iframe"));
                await new Promise((resolve) => ((frame.onload = resolve), (frame.src = url)));
                return (await Promise.allSettled(tries)).map((one) => one.value?.type ?? "failed");
            }""",
            [home.url, SECRET],
        )
        assert outcomes == ["opaque", "failed", "failed"]
        assert other.frames[1].url != home.url
        assert not home.bench.household.is_opted_out
