"""The small version of benchmarks/pilot_week.py."""

import pytest
from pytest import approx

from tests.support.pilot_week import rehearse

pytestmark = pytest.mark.slow


@pytest.mark.timeout(240)
def test_no_car_is_short_no_reading_is_lost_and_the_report_agrees_with_the_meters(tmp_path):
    outcome = rehearse(tmp_path, homes=3, days=2, speed=4000, slot_minutes=60)
    assert outcome.exit_codes == [0] * 4
    assert outcome.short_kwh == approx(0, abs=0.1)

    killed, *others = outcome.findings.bills
    slots = outcome.true_kw.shape[1]
    assert [bill.readings for bill in others] == [slots, slots]
    assert killed.readings >= slots - outcome.killed_slots - 3
    assert [bill.import_kwh for bill in others] == approx(outcome.true_kw[1:].sum(axis=1), rel=0.01)
    (event,) = outcome.findings.events
    assert event.import_limit_kw == 3
    assert outcome.event_kw.max() <= 3 * 1.05
