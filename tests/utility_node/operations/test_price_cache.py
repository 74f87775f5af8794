from datetime import UTC, datetime, timedelta

from protocol.horizon import Horizon
from utility_node.operations.price_cache import PriceCache

SATURDAY = datetime(2026, 10, 23, 22, tzinfo=UTC)  # in Berlin, where Sunday has 25 hours
HOUR = timedelta(hours=1)


def slots(start, count):
    return Horizon(start=start, slot_minutes=60, slots=count, timezone="Europe/Berlin")


def test_an_estimate_follows_the_clock_across_its_change():
    cache = PriceCache({SATURDAY + hour * HOUR: hour for hour in range(24)})
    priced = cache.estimated(slots(SATURDAY + 24 * HOUR, 27))
    assert priced.price_per_kwh.tolist() == [0, 1, 2, *range(2, 24), 0, 1]


def test_with_only_tomorrows_prices_today_borrows_them_as_far_as_they_go():
    cache = PriceCache({SATURDAY + hour * HOUR: hour for hour in range(3)})
    friday = slots(SATURDAY - 24 * HOUR, 24)
    assert cache.estimated(friday).price_per_kwh.tolist() == [0, 1, 2]
    assert cache.shortened(friday) is None


def test_a_correction_wins_and_old_prices_are_forgotten():
    cache = PriceCache({SATURDAY: 1, SATURDAY - 8 * 24 * HOUR: 1})
    assert cache.add({SATURDAY: 2}, SATURDAY)
    assert cache.per_kwh == {SATURDAY: 2}
    assert not cache.add({SATURDAY: 2}, SATURDAY)
