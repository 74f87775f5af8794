import re
import tomllib
from importlib.resources import files

import pytest

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.services.utility.check import findings
from gridparley.services.utility.config import UtilityConfig, read_config
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.settings import by_clock
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from tests.support.field_utility import berlin, price_text, write_config, write_settled

TEMPLATE = (files("gridparley.services.utility") / "template.toml").read_text()
AFTERNOON = {"start": berlin("2026-01-14T15:00")}


def test_the_template_passes_its_check_once_provisioned_and_writes_nothing(tmp_path):
    path = tmp_path / "utility.toml"
    path.write_text(TEMPLATE)
    with pytest.raises(InputError, match="make one with `gridparley provision"):
        UtilitySetup(path)
    provision(tmp_path / "pilot", Request(homes=["a"]))
    assert list(findings(UtilitySetup(path)))[-1] == f"{path} is in order."
    assert not (tmp_path / "state").exists()


def test_each_commented_value_is_the_default_unless_it_is_an_example():
    plain, checked = UtilityConfig.model_validate(tomllib.loads(TEMPLATE)), 0
    for paragraph in (each for each in TEMPLATE.split("\n\n") if "example" not in each):
        opened, count = re.subn(r"(?m)^# (?!name|max_rounds|gap)(\w+ = )", r"\1", paragraph)
        tables = tomllib.loads(TEMPLATE.replace(paragraph, opened))
        assert UtilityConfig.model_validate(tables) == plain, paragraph
        checked += count
    assert checked > 15


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"broker": None}, "give either bundle"),
        ({"schedule": {"timezone": "Berlin"}}, r"\[schedule\], timezone: 'Berlin' is no time zone"),
        ({"schedule": {"dayly_at": "14:00"}}, "did you mean 'daily_at'"),
        ({"schedule": {"again_at": ["25:00"]}}, "no clock time"),
        ({"schedule": {"until": "23:30"}}, "end of a 60-minute slot"),
        ({"schedule": {"slot_minutes": 7}}, "slot_minutes"),
        ({"supply": {"synthetic_prices": True}}, "give one of price_file"),
        ({"supply": {"import_limit_kw": [1, 2, 3]}}, "import_limit_kw has 3 values"),
        ({"supply": {"price_file": "{date}.csv"}}, "no placeholder {date}"),
        ({"supply": {"price_file": None, "price_url": "ftp://127.0.0.1/hush"}}, "https://host"),
        ({"supply": {"price_file": None, "price_url": "http://u:hush@127.0.0.1"}}, "https://host"),
        ({"supply": {"price_file": None, "price_url": ["http://127.0.0.1/hush"]}}, "as text"),
        ({"supply": {"price_headers": "Bearer hush"}}, "as text"),
        ({"supply": {"currency": "€"}, "openadr": {"file": "e.json"}}, "needs a code"),
        ({"openadr": {"file": "."}}, "is a folder"),
        ({"rounds": {"pause_s": 5}}, "raise round_timeout_s"),
        ({"mechanism": {"name": "proximl"}}, "did you mean 'proximal'"),
        ({"mechanism": {"step": 1}}, "unknown key 'step'"),
        ({"broker": {"url": "mqtts://127.0.0.1", "ca_file": "ca.crt"}}, "cannot be used for TLS"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, changes, said):
    with pytest.raises(InputError, match=said) as caught:
        UtilitySetup(write_config(tmp_path, **changes))
    assert "utility.toml" in str(caught.value)
    assert "hush" not in str(caught.value)


def test_a_homes_bundle_is_refused(tmp_path):
    provision(tmp_path / "pilot", Request(homes=["a"]))
    with pytest.raises(InputError, match="is the bundle of a"):
        UtilitySetup(write_config(tmp_path, broker=None, bundle="pilot/nodes/a"))


def test_the_check_warns_of_late_prices_and_fails_without_any(tmp_path):
    site = UtilitySetup(write_config(tmp_path, clock=AFTERNOON))
    with pytest.raises(InputError, match=r"prices\.csv: there is no such file"):
        list(findings(site))
    write_settled(tmp_path / "prices.csv", price_text("2025-01-14"))
    with pytest.raises(InputError, match="no price near today"):
        list(findings(site))
    write_settled(tmp_path / "prices.csv", price_text("2026-01-14"))
    assert "Warning: 24 slots lack their price" in "\n".join(findings(site))
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="cannot write in"):
        list(findings(site))


def test_paths_are_relative_to_the_file(tmp_path):
    changes = {"openadr": {"file": "out\\e.json"}, "mechanism": {"name": "own.py:Mine"}}
    config = read_config(write_config(tmp_path, **changes))
    assert config.openadr.file == tmp_path / "out" / "e.json"
    assert config.mechanism.name == f"{tmp_path / 'own.py'}:Mine"


def test_a_daily_list_follows_the_clock():
    night = Horizon(
        start=berlin("2026-03-28T23:00"), slot_minutes=60, slots=4, timezone="Europe/Berlin"
    )
    assert by_clock(list(range(24)), night).tolist() == [23, 0, 1, 3]
    assert by_clock(list(range(48)), night).tolist() == [46.5, 0.5, 2.5, 6.5]
    assert by_clock(0.1, night).tolist() == [0.1] * 4
