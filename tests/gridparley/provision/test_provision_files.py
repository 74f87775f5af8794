import errno
import itertools
import json
import os
import shutil
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from protocol.common.errors import InputError
from tests.support.environment import run_cli, system_tool


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture
def site(tmp_path):
    folder = tmp_path / "pilot"
    change(folder, homes=["a", "b"], aggregators=["north"])
    change(folder, homes=["c"], group="north", connection_kw=11)
    return folder


def change(folder, **request):
    return provision(folder, Request(**request))


def toml(path):
    return tomllib.loads(path.read_text())


def keys(folder):
    return {path.read_bytes() for path in folder.rglob("*.key")}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def sizes(folder, leader):
    enrolment = toml(folder / "nodes" / leader / "enrolment.toml")
    assert (enrolment.pop("version"), list(enrolment)) == (1, ["aggregators", "connection_kw"])
    return enrolment["connection_kw"]


def test_bundles_have_the_agreed_shape(site):
    broker = {"url": "mqtts://127.0.0.1:8883", "prefix": "gridparley", "ca_file": "ca.crt"}
    broker |= {"cert_file": "node.crt", "key_file": "node.key"}
    leader = broker | {"watch_cert_file": "watch.crt", "watch_key_file": "watch.key"}
    for name, rest in {
        "c": {"group": "north", "broker": broker},
        "north": {"group": "utility", "broker": leader},
        "utility": {"broker": leader},
    }.items():
        assert toml(site / "nodes" / name / "connection.toml") == {"version": 1, "id": name} | rest
    names = sorted(path.name for path in (site / "nodes/c").iterdir())
    assert names == ["ca.crt", "connection.toml", "node.crt", "node.key"]
    assert "\nlistener 8883 127.0.0.1\n" in (site / "broker/mosquitto.conf").read_text()


def test_enrolment_follows_each_change_and_sums_up_the_tiers(site):
    assert sizes(site, "utility") == {"a": 25, "b": 25, "north": 11}
    change(site, aggregators=["lane"], group="north")
    change(site, numbered_homes=2, group="lane", connection_kw=9.2)
    change(site, homes=["a"], connection_kw=43, revoke=["b"])
    assert sizes(site, "lane") == {"lane-1": 9.2, "lane-2": 9.2}
    assert sizes(site, "north") == {"c": 11, "lane": 18.4}
    assert sizes(site, "utility") == {"a": 43, "north": 29.4}
    change(site, aggregators=["north"], connection_kw=20)
    assert sizes(site, "utility")["north"] == 20


def test_keys_are_private_from_creation(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "chmod")
    previous = os.umask(0)
    try:
        change(tmp_path / "pilot", homes=["a"])
    finally:
        os.umask(previous)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.rglob("*.key")] == [0o600] * 5


def test_no_change_loses_a_key_and_repeating_one_makes_none(site):
    before = keys(site)
    request = {"numbered_homes": 2, "homes": ["a"], "revoke": ["b"], "hosts": ["new.example"]}
    assert change(site, **request).issued == ["home-1", "home-2"]
    change(site, replace=["utility", "c"], revoke=["home-1"])
    change(site, revoke=["c"], homes=["c"], group="utility")
    after = keys(site)
    assert before < after
    assert change(site, **request).issued == []
    assert keys(site) == after
    assert set(sizes(site, "utility")) == {"a", "north", "home-2", "c"}


def test_a_bundle_that_was_handed_over_is_not_remade_and_can_be_revoked(site):
    shutil.rmtree(site / "nodes/a")
    assert change(site, homes=["a"]).issued == []
    assert not (site / "nodes/a").exists()
    change(site, revoke=["a"])
    assert len(x509.load_pem_x509_crl((site / "broker/crl.pem").read_bytes())) == 1


def test_openssl_agrees_on_names_purposes_and_revocation(site):
    change(site, hosts=["fd00::1", "Broker.example", "192.0.2.7"], revoke=["b"])

    def is_valid(pattern, *checks):
        command = [system_tool("openssl"), "verify", "-x509_strict", "-crl_check", *checks]
        command[2:2] = ["-CAfile", site / "ca/ca.crt", "-CRLfile", site / "broker/crl.pem"]
        (path,) = site.glob(pattern)
        return subprocess.run([*command, path], capture_output=True).returncode == 0

    assert is_valid("nodes/a/node.crt", "-purpose", "sslclient")
    assert not is_valid("nodes/a/node.crt", "-purpose", "sslserver")
    assert not is_valid("revoked/b-*/node.crt")
    assert not is_valid("broker/broker.crt", "-purpose", "sslclient")
    assert is_valid("broker/broker.crt", "-verify_hostname", "broker.example")
    assert is_valid("broker/broker.crt", "-verify_ip", "192.0.2.7")
    assert not is_valid("broker/broker.crt", "-verify_ip", "127.0.0.1")
    assert toml(site / "nodes/a/connection.toml")["broker"]["url"] == "mqtts://[fd00::1]:8883"


def test_an_installed_broker_names_its_own_folder_and_drops_root(site):
    change(site, installed_at="/etc/mosquitto/gridparley", listen="0.0.0.0")
    text = (site / "broker/mosquitto.conf").read_text()
    assert "\nlistener 8883 0.0.0.0\ncafile /etc/mosquitto/gridparley/ca.crt\n" in text
    assert str(site) not in text
    assert "\nuser " not in text


def test_a_bad_request_is_explained_and_changes_nothing(site):
    before = contents(site)
    for request, cause in [
        ({"homes": ["ok", "../x"]}, "cannot be an id"),
        ({"homes": ["x\ntopic readwrite #"]}, "cannot be an id"),
        ({"homes": ["utility.watch"]}, "cannot be an id"),
        ({"homes": ["utility"]}, "id of the utility"),
        ({"homes": ["A"]}, "only in case"),
        ({"aggregators": ["x" * 59]}, "at most 58"),
        ({"homes": ["x"], "group": "nort"}, "did you mean 'north'"),
        ({"homes": ["x"], "group": "a"}, "no group 'a'"),
        ({"homes": ["a"], "group": "north"}, "--revoke a"),
        ({"homes": ["x"], "connection_kw": float("nan")}, "--connection-kw must"),
        ({"connection_kw": 5}, "need --home"),
        ({"numbered_homes": 10**9}, "--homes"),
        ({"revoke": ["a", "nobody"]}, "no node 'nobody'"),
        ({"revoke": ["north"]}, "still leads c"),
        ({"revoke": ["utility"]}, "--replace utility"),
        ({"hosts": ["mqtts://broker:8883"]}, "--host"),
        ({"hosts": ["192.168.1.300"]}, "--host"),
        ({"port": 0}, "--port"),
        ({"listen": "all"}, "--listen"),
        ({"listen": "::1%x\nallow_anonymous true"}, "--listen"),
        ({"prefix": "a/#"}, "--prefix"),
        ({"installed_at": "/etc\nallow_anonymous true"}, "--broker-dir"),
    ]:
        with pytest.raises(InputError, match=cause):
            change(site, **request)
        assert contents(site) == before


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("registry.json", None, "has no registry.json"),
        ("registry.json", "{", "is damaged"),
        ("registry.json", "{}", "is damaged"),
        ("registry.json", '{"version": 2, "new": 1}', "not of version 1"),
        ("ca/ca.key", None, "is missing"),
        ("ca/ca.key", "junk", "is not the key"),
        ("ca/ca.crt", "junk", "does not belong"),
        ("nodes/x/node.key", "stray", "not in registry.json"),
    ],
)
def test_a_damaged_folder_is_left_as_it_is(site, name, text, cause):
    (site / name).parent.mkdir(exist_ok=True)
    (site / name).unlink() if text is None else (site / name).write_text(text)
    before = contents(site)
    with pytest.raises(InputError, match=cause):
        change(site, homes=["x"])
    assert contents(site) == before


def assert_whole(folder, names):
    registry = json.loads((folder / "registry.json").read_text())
    assert {path.name for path in (folder / "nodes").iterdir()} == set(registry["nodes"]) == names
    for name, node in registry["nodes"].items():
        bundle = folder / "nodes" / name
        certificate = x509.load_pem_x509_certificate((bundle / "node.crt").read_bytes())
        key = load_pem_private_key((bundle / "node.key").read_bytes(), None)
        assert certificate.public_key() == key.public_key()
        assert certificate.serial_number == int(node["serial"], 16)
        assert toml(bundle / "connection.toml")["id"] == name
        assert f"\nuser {name}\n" in (folder / "broker/acl").read_text()


def fill_disk_at(patch, step):
    steps = itertools.count()

    def move(source, target):
        if next(steps) == step:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        os.replace(source, target)  # noqa: PTH105

    patch.setattr(Path, "replace", move)
    patch.setattr(Path, "rename", move)


@pytest.mark.parametrize("is_new", [True, False])
def test_a_run_that_stops_at_any_step_is_finished_by_the_next(site, tmp_path, is_new):
    request = {"homes": ["x"]} | ({} if is_new else {"revoke": ["a"], "replace": ["b"]})
    for step in itertools.count():
        folder = tmp_path / str(step)
        if not is_new:
            shutil.copytree(site, folder)
        with pytest.MonkeyPatch.context() as patch:
            fill_disk_at(patch, step)
            try:
                change(folder, **request)
                break
            except InputError as error:
                assert "No space left" in str(error)
        change(folder, **request)
        assert_whole(folder, {"utility", "x"} | (set() if is_new else {"b", "c", "north"}))
        assert is_new or keys(site) <= keys(folder)
    assert step > 10


def test_runs_at_the_same_time_lose_no_home(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda name: change(tmp_path / "pilot", homes=[name]), "abcdef"))
    assert_whole(tmp_path / "pilot", {"utility", *"abcdef"})


def test_the_command_line(tmp_path):
    refused = run_cli("provision", tmp_path / "pilot", "--home", "12 Elm Road")
    assert (refused.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "cannot be an id" in refused.stderr
    made = run_cli("provision", tmp_path / "pilot", "--homes", 2, "--connection-kw", 11, "--json")
    result = json.loads(made.stdout)
    assert result["issued"] == ["utility", "home-1", "home-2"]
    assert result["nodes"]["home-2"]["connection_kw"] == 11
    assert (
        "Revoked: home-1" in run_cli("provision", tmp_path / "pilot", "--revoke", "home-1").stdout
    )
