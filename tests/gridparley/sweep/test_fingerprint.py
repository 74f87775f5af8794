import copy

from gridparley.report.resolved import Resolved
from gridparley.sweep.fingerprint import spelled

CAR = {"kind": "ev", "energy_kwh": 4, "max_kw": 4}
TABLES = {"name": "a", "home": [{"id": "a", "device": [CAR]}, {"id": "b", "device": [dict(CAR)]}]}


def with_later_key(home, value):
    tables = copy.deepcopy(TABLES)
    device = tables["home"][home]["device"][0]
    tables["home"][home]["device"] = [{"later_key": value, **dict(reversed(device.items()))}]
    return tables


def test_a_later_key_at_its_default_changes_nothing():
    upgraded = Resolved(with_later_key(0, 0), "run")
    assert spelled(upgraded, TABLES) == spelled(Resolved(TABLES, "run"), TABLES)


def test_a_later_key_that_the_file_sets_makes_another_sweep():
    files = [TABLES, with_later_key(0, 1), with_later_key(0, 2), with_later_key(1, 1)]
    assert len({spelled(Resolved(tables, "run"), tables) for tables in files}) == 4
