import re
import shutil
from datetime import UTC, datetime, timedelta
from importlib.resources import files

import pytest

from gridparley.mechanism import find_mechanism
from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.services.home import service
from gridparley.services.home.config import read_config
from protocol.common.errors import InputError
from tests.support.certificates import reissued
from tests.support.environment import ROOT, run_cli

TEMPLATE = (files("gridparley") / "services/home/template.toml").read_text()
PLAIN = TEMPLATE.replace('bundle = "bundle"', 'id = "a"\nbroker = { url = "mqtt://127.0.0.1:1" }')
CHARGER = '{ kind = "tasmota", topic = "charger" }'


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(service, "start_logging", lambda as_json: None)

    def run(text, encoding="utf-8"):
        (tmp_path / "home.toml").write_text(text, encoding)
        service.main(tmp_path / "home.toml", check=True, json_logs=False)
        return capsys.readouterr().out

    return run


def test_the_template_passes_with_a_bundle_and_with_every_example_in_use(tmp_path, check):
    assert run_cli("provision", tmp_path / "pilot", "--home", "elm").returncode == 0
    (tmp_path / "pilot/nodes/elm").rename(tmp_path / "bundle")
    for name in ("local-password", "page-secret", "ocpp-password"):
        (tmp_path / name).write_text("a long secret")
    told = check(TEMPLATE, "utf-16")
    assert "is valid: home elm" in told and "dry run" in told and "cmnd/charger/POWER" in told
    assert "tank: water_heater" in check(re.sub(r"(?m)^# (?=\[|\w+ = )", "", TEMPLATE))
    assert not (tmp_path / "state").exists()
    with pytest.raises(InputError, match="is a leader's"):
        check(TEMPLATE.replace('"bundle"', '"pilot/nodes/utility"'))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('id = "a"\n', "", "give bundle"),
        ('id = "a"\nbroker = { url = "mqtt://127.0.0.1:1" }', 'bundle = "x"', "is no folder"),
        ("version = 1", "version = 2", "version: it must be 1"),
        ("enabled =", "enabeld =", "[control]: unknown key 'enabeld'; did you mean 'enabled'"),
        ("Europe/Amsterdam", "CEST", "[home], timezone: 'CEST' is no time zone"),
        ('kind = "p1"', 'kind = "dsmr"', "[meter]: kind 'dsmr' cannot be used here"),
        ('kind = "ev"', 'kind = "jobs"', "device 1 ('car'): kind 'jobs' stands for a paper"),
        ('by = "07:00"', "", "device 1 ('car'): 'by' is missing"),
        ('id = "car"', 'id = "dishwasher"', "two devices have the id 'dishwasher'"),
        ('"tasmota"', '"tasmotta"', "switch: kind 'tasmotta' cannot be used here; did you mean"),
        ('"charger"', '"charger/#"', "without the wildcards"),
        (f"switch = {CHARGER}", "", "'switch' is missing"),
        (CHARGER, '{ kind = "zigbee2mqtt", topic = "zigbee2mqtt/dishwasher" }', "same switch"),
        (CHARGER, '{ kind = "set_point", topic = "t", payload = "{power}" }', "{kw}, {watts}"),
        ('# level = { topic = "car', 'level = { topic = "car', "add capacity_kwh"),
        ("minutes = 120", "minutes = 700", "do not fit between from and by"),
        ("max_kw = 3.7", "max_kw = 3.7\ndischarge_kw = 2\nspare_kwh = 5", "remove discharge_kw"),
        ("# import_limit_kw = 17", "import_limit_kw = 3.5", "car: its relay could never be on"),
        ("[local_broker]", "[home_assistant]", "unknown key 'url'"),
        ('# password_file = "local', 'password_file = "local', "[local_broker]: "),
        (CHARGER, '{ kind = "ocpp", charger = "CP1" }', "add [ocpp]"),
        (CHARGER, '{ kind = "shelly", topic = "t", lease_minutes = 0.1 }', "at least 1 minute"),
        (CHARGER, '{ kind = "tasmota", topic = "t", full_topic = "t/" }', "with %prefix%"),
        ("version = 1", 'version = 1\npage = { secret_file = "x" }', "[page]: "),
        ("version = 1", 'version = 1\npage = { secret_file = "x", port = 9471 }', "of their own"),
        ('state_dir = "state"', 'state_dir = "home.toml"', "it is a file"),
    ],
)
def test_a_mistake_is_named_with_its_place(check, old, new, message):
    assert old in PLAIN
    with pytest.raises(InputError) as caught:
        check(PLAIN.replace(old, new))
    assert message in str(caught.value)
    assert "home.toml" in str(caught.value)


def test_a_wish_that_cannot_be_met_is_a_warning(check):
    told = check(PLAIN.replace("energy_kwh = 12", "energy_kwh = 500"))
    assert re.search(r"warning: car falls 4\d\d\.\d kWh short", told)


def test_a_power_in_watts_is_a_warning(check):
    told = check(PLAIN.replace("max_kw = 3.7", "max_kw = 3700"))
    assert "warning: car: max_kw is 3700 kW" in told


def test_it_says_which_devices_a_dead_home_would_hold(check):
    told = check(PLAIN)
    assert "cmnd/charger/POWER; free within 15 minutes if this home fails" in told
    assert "zigbee2mqtt/dishwasher/set; no lease" in told


def test_a_mechanism_in_a_file_reaches_the_home(tmp_path):
    shutil.copy(ROOT / "examples/gradient_mechanism.py", tmp_path)
    (tmp_path / "home.toml").write_text(f'mechanism = "gradient_mechanism.py:Gradient"\n{PLAIN}')
    (tmp_path / "plain.toml").write_text(PLAIN)
    flag = f"{tmp_path}/gradient_mechanism.py:Gradient"
    for config in (read_config(tmp_path / "home.toml"), read_config(tmp_path / "plain.toml", flag)):
        assert list(config.responses()) == [find_mechanism(flag).name]


@pytest.mark.parametrize("days", [-1, 20])
def test_a_certificate_near_its_end_is_a_warning_and_past_it_an_error(tmp_path, check, days):
    provision(tmp_path / "pilot", Request(homes=["elm"]))
    ends = datetime.now(UTC) + timedelta(days=days)
    reissued(tmp_path / "pilot", "elm", ends).rename(tmp_path / "bundle")
    if days > 0:
        assert f"warning: this node's certificate expires on {ends:%Y-%m-%d}" in check(TEMPLATE)
    else:
        with pytest.raises(InputError, match=f"certificate expired on {ends:%Y-%m-%d}"):
            check(TEMPLATE)


@pytest.mark.parametrize(
    ("max_kw", "keys", "warning"),
    [
        ("11", "", "48 A on 1 phase(s); if the charger has three"),
        ("3.7", ", phases = 3", "no less than 6 A"),
        ("11", ", phases = 3", None),
        ("7.4", "", None),
    ],
)
def test_a_chargers_power_is_held_against_its_phases(check, max_kw, keys, warning):
    told = check(PLAIN.replace(CHARGER, f'{{ kind = "evcc"{keys} }}').replace("3.7", max_kw))
    assert warning in told if warning else "warning: car" not in told
