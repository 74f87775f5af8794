"""Every layout must give back the values that were written into it, through both clock changes."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_file
from tests.support.exports import intervals
from tests.support.load_exports import LOAD_EXPORTS
from tests.support.price_exports import PRICE_EXPORTS

EXPORTS = {f"prices-{name}": export for name, export in PRICE_EXPORTS.items()} | {
    f"loads-{name}": export for name, export in LOAD_EXPORTS.items()
}
KW_OF_ONE_AN_HOUR = {"kWh": 1, "kW": 1, "Wh": 0.001, "W": 0.001}


def first_days(export):
    """One whose day and month could be swapped, and the eve of each clock change."""
    zone = ZoneInfo(export.timezone)
    noons = [datetime(2025, 1, 1, 12, tzinfo=zone) + timedelta(days=day) for day in range(365)]
    eves = [n.date() for n in noons if n.utcoffset() != (n + timedelta(days=1)).utcoffset()]
    return [date(2025, 6, 2), *(eves if export.clock_changes else [])]


@pytest.mark.parametrize("name", EXPORTS)
def test_the_values_come_back_at_their_instants(name, tmp_path):
    export, path = EXPORTS[name], tmp_path / "export"
    for first_day in first_days(export):
        written = intervals(first_day, 3, export.minutes, export.timezone)
        path.write_text(export.write(written), export.encoding)
        data = read_file(path, ReadOptions(**export.options))

        symbol = export.unit.split()[0]
        scale = KW_OF_ONE_AN_HOUR.get(symbol, 1)
        scale *= 60 / export.minutes if export.unit.endswith("per interval") else 1
        assert str(data.unit) == export.unit
        assert data.start == written[0].s.astimezone(UTC), first_day
        assert data.grid.step_seconds == 60 * export.minutes, first_day
        expected = [[scale * interval.v for interval in written]]
        np.testing.assert_allclose(data.grid.values, expected, err_msg=str(first_day))
