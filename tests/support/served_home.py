"""A home on virtual time, with its householder's page on a port."""

from contextlib import ExitStack

from gridparley.runtime.http_server import serving
from gridparley.runtime.links import cores_thread
from gridparley.services.home.page import householder_pages
from home_node.ems.metrics import household_problems
from tests.support.bench_home import BATTERY, CAR, WASHER, Bench
from tests.support.environment import free_port
from tests.support.house import Inverter, Plug

SECRET = "sesame-1234"


class ServedHome(ExitStack):
    def __init__(self, folder, devices=CAR + WASHER + BATTERY, **tables):
        super().__init__()
        self.car, port = Plug("car", 4), free_port()
        plugs, battery = [self.car, Plug("washer", 2)], Inverter(10, 5)
        bench = Bench(folder, devices, plugs, "2026-01-14 19:10", battery=battery, **tables)
        self.bench, self.url = bench, f"http://127.0.0.1:{port}/"
        bench.boot().negotiate()
        bench.wait(minutes=2)
        self.callback(bench.kill)
        self.cores = self.enter_context(cores_thread())
        pages = householder_pages(
            bench.household,
            self.cores,
            SECRET,
            find_problems=lambda: household_problems(bench.household, None, bench.network.now),
            on_wish=lambda: bench.wait(minutes=1),
        )
        self.server = self.enter_context(ExitStack())
        self.server.enter_context(serving(pages, port))

    def until(self, text):
        self.cores.submit(self.bench.until, text).result()
