import pytest
from typer.testing import CliRunner

from gridparley.cli import build_app
from gridparley.services.bundle import read_bundle
from protocol.common.errors import InputError

NESTED = """
[horizon]
start = 2025-01-15T12:00:00
[supply]
price_per_kwh = 0.1
[population]
count = 4
[[aggregator]]
id = "lane"
parent = "north"
count = 2
[[aggregator]]
id = "north"
count = 1
"""


@pytest.fixture
def provision(tmp_path):
    def run(*arguments):
        words = ["provision", str(tmp_path / "site"), *map(str, arguments)]
        return CliRunner().invoke(build_app(("provision",)), words, catch_exceptions=False).output

    return run


def members(tmp_path, leader):
    bundle = read_bundle(tmp_path / "site" / "nodes" / leader)
    return bundle.enrolment, bundle.aggregators


def test_a_fleet_is_sized_by_its_homes_and_leads_nobody_on_the_broker(provision, tmp_path):
    provision("--aggregator", "north", "--home", "a")
    output = provision("--group", "north", "--fleet", "f1=100", "--fleet", "f2=3")
    assert "2 fleet(s)" in output
    provision("--fleet", "f2=10", "--connection-kw", 11)
    assert members(tmp_path, "north") == ({"f1": 2500, "f2": 110}, ["f1", "f2"])
    assert members(tmp_path, "utility") == ({"north": 2610, "a": 25}, ["north"])
    assert "/v1/f1/" not in (tmp_path / "site" / "broker" / "acl").read_text()
    with pytest.raises(InputError, match="no group 'f1'"):
        provision("--group", "f1", "--home", "b")


@pytest.mark.parametrize("text", ["f1", "f1=0", "f1=-3", "=5", "a/b=5", "f1=999999999"])
def test_a_bad_fleet_is_refused_and_leaves_nothing(provision, tmp_path, text):
    with pytest.raises(InputError, match=r"--fleet|cannot be an id"):
        provision("--fleet", text)
    assert not (tmp_path / "site").exists()


def test_a_scenario_is_enrolled_as_it_nests_and_the_revoked_stay_out(provision, tmp_path):
    scenario = tmp_path / "nested.toml"
    scenario.write_text(NESTED)
    provision("--scenario", scenario, "--connection-kw", 10)
    assert members(tmp_path, "lane") == ({"home-001": 10, "home-002": 10}, [])
    assert members(tmp_path, "north") == ({"lane": 20, "home-003": 10}, ["lane"])
    provision("--revoke", "home-004")
    assert "New bundles" not in provision("--scenario", scenario)
    assert members(tmp_path, "utility") == ({"north": 30}, ["north"])
