import pytest

from tests.support.bench_home import Bench


@pytest.fixture
def bench_for(tmp_path, request):
    """Home Assistant's state costs a fifth of a test's time, so a module may go without it."""
    usual = {"dashboard": getattr(request.module, "DASHBOARD", True)}
    benches = []

    def make(devices, *plugs, start="2026-01-14 17:00", **options):
        benches.append(Bench(tmp_path, devices, plugs, start, **usual | options))
        return benches[-1]

    yield make
    for bench in benches:
        if bench.household:
            bench.kill()
