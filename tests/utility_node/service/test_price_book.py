from datetime import UTC, datetime, timedelta

from protocol.calendar import Horizon
from utility_node.price_book import PriceBook

SATURDAY = datetime(2026, 10, 23, 22, tzinfo=UTC)  # in Berlin, where Sunday has 25 hours
HOUR = timedelta(hours=1)


def slots(start, count):
    return Horizon(start=start, slot_minutes=60, slots=count, timezone="Europe/Berlin")


def test_an_estimate_follows_the_clock_across_its_change():
    book = PriceBook({SATURDAY + hour * HOUR: hour for hour in range(24)})
    priced = book.estimated(slots(SATURDAY + 24 * HOUR, 27))
    assert priced.price_per_kwh.tolist() == [0, 1, 2, *range(2, 24), 0, 1]


def test_with_only_tomorrows_prices_today_borrows_them_as_far_as_they_go():
    book = PriceBook({SATURDAY + hour * HOUR: hour for hour in range(3)})
    friday = slots(SATURDAY - 24 * HOUR, 24)
    assert book.estimated(friday).price_per_kwh.tolist() == [0, 1, 2]
    assert book.shortened(friday) is None


def test_a_correction_wins_and_old_prices_are_forgotten():
    book = PriceBook({SATURDAY: 1, SATURDAY - 8 * 24 * HOUR: 1})
    assert book.add({SATURDAY: 2}, SATURDAY)
    assert book.per_kwh == {SATURDAY: 2}
    assert not book.add({SATURDAY: 2}, SATURDAY)
