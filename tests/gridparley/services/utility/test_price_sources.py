import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources import documents, download
from protocol.common.errors import InputError
from tests.support.environment import free_port, shared_file
from tests.support.field_utility import berlin, price_text, write_config, write_settled

TOKEN = "s3cr3t+t0ken"


class Market(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append((self.path, self.headers["Authorization"]))
        what = self.path[1:].partition("?")[0]
        good = price_text("2026-01-14").encode()
        match what:
            case "2026-01-14" | "all":
                self.answer(200, good)
            case "moved":
                self.answer(302, Location="/all")
            case "moved-to-ftp":
                self.answer(302, Location=f"ftp://127.0.0.1:{self.server.server_port}/all")
            case "loop":
                self.answer(302, Location=self.path)
            case "cut":
                self.answer(200, good[:-40], **{"Content-Length": len(good)})
            case "echo":
                self.answer(200, f"error,bad token {TOKEN}\n{self.path},{TOKEN}\n".encode())
            case "claims-too-much":
                self.answer(200, **{"Content-Length": 10**12})
            case "too-much":
                self.answer(200, 10 * good)
            case "drip":
                self.answer(200)
                while not self.server.is_over.wait(0.02) and self.drip():
                    pass
            case _:
                self.answer(404)

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def drip(self):
        try:
            return self.wfile.write(b" ")
        except OSError:
            return False

    def log_message(self, *_):
        pass


@pytest.fixture
def market(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PRICE_TOKEN", TOKEN)
    with ThreadingHTTPServer(("127.0.0.1", 0), Market) as server:
        server.asked, server.is_over = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.is_over.set()
        server.shutdown()


def fetch(folder, now="2026-01-14T14:00", **supply):
    site = UtilitySetup(write_config(folder, supply={"price_file": None} | supply))
    return site.prices.fetch(site.timetable.horizon(berlin(now)))


def test_each_day_is_asked_for_and_today_counts_though_tomorrow_is_not_out(tmp_path, market):
    found = fetch(
        tmp_path,
        price_url=market.url + "/{day}?key={env:PRICE_TOKEN}",
        price_headers={"Authorization": "Bearer {env:PRICE_TOKEN}"},
    )
    assert market.asked == [
        (f"/2026-01-{day}?key=s3cr3t%2Bt0ken", f"Bearer {TOKEN}") for day in (14, 15)
    ]
    assert len(found.per_kwh) == 24
    assert found.per_kwh[berlin("2026-01-14T17:00")] == pytest.approx(0.01417)
    assert found.problem.startswith("127.0.0.1: it answered 404 Not Found")


def test_a_span_is_given_in_utc_and_a_header_does_not_follow_a_redirect(tmp_path, market):
    url = market.url + "/moved?a={start}&b={end:%Y%m%d%H%M}&c={start_ms}"
    assert fetch(tmp_path, price_url=url, price_headers={"Authorization": "x"}).problem is None
    assert market.asked == [
        ("/moved?a=2026-01-13T23:00:00Z&b=202601152300&c=1768345200000", "x"),
        ("/all", None),
    ]


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("cut", "cut short"),
        ("claims-too-much", "its answer is over"),
        ("too-much", "its answer is over"),
        ("drip", "no whole answer within 0.3 s"),
        ("moved-to-ftp", "not HTTPS"),
        ("loop", "it answered 302"),
        ("a b", "a character that HTTP does not allow"),
        ("echo", "127.0.0.1: "),
    ],
)
@pytest.mark.parametrize("key", ["{env:PRICE_TOKEN}", TOKEN])
def test_a_bad_answer_gives_a_reason_and_no_secret(tmp_path, market, monkeypatch, path, said, key):
    monkeypatch.setattr(download, "MAX_BYTES", 2000)
    url, timeout_s = f"{market.url}/{path}?key={key}", 0.3 if path == "drip" else 30
    found = fetch(tmp_path, price_url=url, timeout_s=timeout_s)
    assert not found.per_kwh
    assert said in found.problem
    assert "s3cr3t" not in found.problem


def test_a_server_that_is_down_is_a_problem_and_no_crash(tmp_path, market):
    assert (
        "cannot be reached" in fetch(tmp_path, price_url=f"http://127.0.0.1:{free_port()}").problem
    )


def test_a_variable_that_is_not_set_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.delenv("PRICE_TOKEN", raising=False)
    with pytest.raises(InputError, match=r"utility\.toml: .*'PRICE_TOKEN' is not set"):
        fetch(tmp_path, price_url="https://127.0.0.1/?key={env:PRICE_TOKEN}")


def test_wherever_a_file_is_cut_it_gives_no_wrong_price(tmp_path):
    whole, path = price_text("2026-01-14"), tmp_path / "prices-20260114.csv"
    write_settled(path, whole)
    right = fetch(tmp_path, "2026-01-14T09:00", price_file="prices-{day:%Y%m%d}.csv").per_kwh
    assert len(right) == 24
    # Only a cut within the last price of a day looks just like a whole file.
    for length in [*range(0, 90, 3), *range(400, 435), *range(len(whole) - 34, len(whole) - 5)]:
        write_settled(path, whole[:length])
        found = fetch(tmp_path, "2026-01-14T09:00", price_file=path.name).per_kwh
        assert found.items() <= right.items(), whole[:length]
    write_settled(path, whole.rstrip())
    assert fetch(tmp_path, "2026-01-14T09:00", price_file=path.name).per_kwh == right


def test_a_file_that_is_being_written_is_read_once_it_rests(tmp_path, monkeypatch):
    whole, path = price_text("2026-01-14", 2), tmp_path / "prices.csv"
    path.write_text(whole[:100])
    steps = iter([whole[:700], whole, None])

    def write_on(seconds):
        if text := next(steps):
            path.write_text(text)

    monkeypatch.setattr(documents.time, "sleep", write_on)
    assert len(fetch(tmp_path, price_file="prices.csv").per_kwh) == 48
    monkeypatch.setattr(time, "sleep", lambda _: path.write_text(path.read_text() + "\n"))
    assert "still being written" in fetch(tmp_path, price_file="prices.csv").problem


def test_a_publishers_quarter_hours_become_the_hours_of_a_long_day(tmp_path):
    path = shared_file("data/prices/awattar_shape_at_15min_2025-10-26.json")
    quarters = [entry["marketprice"] for entry in json.loads(path.read_text())["data"]]
    found = fetch(tmp_path, "2025-10-26T00:00", price_file=str(path)).per_kwh
    means = [sum(quarters[first : first + 4]) / 4000 for first in range(0, 100, 4)]
    assert list(found.values()) == pytest.approx(means)
