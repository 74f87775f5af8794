import json
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridparley.data.summary import describe_capture, is_capture
from home_node.drivers.meters.capture import MAX_CAPTURE_BYTES
from protocol.common.errors import InputError
from tests.support.environment import shared_file
from tests.support.p1 import telegram, with_even_parity

TWO = telegram(10, 2, 0.5) + telegram(10.001, 2, -1.25)


@pytest.fixture
def describe(tmp_path):
    def run(data):
        path = tmp_path / "capture"
        path.write_bytes(data)
        return describe_capture(path)

    return run


@pytest.mark.parametrize("form", ["p1", "sml"])
def test_real_captures_give_the_published_values(form):
    if form == "sml":
        pytest.importorskip("smllib")
    files = json.loads(shared_file("data/expected.json").read_text())
    names = [n for n in files if n.startswith("meters/") and ("sml" in n) == (form == "sml")]
    assert names
    for name in names:
        path, expected = shared_file(f"data/{name}"), files[name]["expected"]
        found = describe_capture(path)
        assert is_capture(path.read_bytes()[:4096]), name
        assert (found["kind"], found["format"], found["rejected"]) == ("meter", form, 0), name
        assert found["readings"] == expected.get("telegrams", expected.get("frames_valid")), name
        for end in ("first", "last"):
            values = {"time_utc": None, "power_kw": None} | expected.get(end, expected["first"])
            drawn_kw, fed_kw = values.pop("import_kw", None), values.pop("export_kw", None)
            if drawn_kw is not None:
                values["power_kw"] = drawn_kw - fed_kw
            assert found[end] == pytest.approx(values, abs=1e-9), name


def test_no_price_or_load_file_is_taken_for_a_capture():
    paths = [*shared_file("data/prices").iterdir(), *shared_file("data/loads").iterdir()]
    assert paths
    assert not is_capture(b"1-1:1.8.0(kWh);time\n12.5;2025-01-01\n")
    assert not [path.name for path in paths if is_capture(path.read_bytes()[:8192])]


@pytest.mark.parametrize(
    "saved",
    [
        TWO.decode().encode("utf-8-sig"),
        TWO.decode().encode("utf-16"),
        TWO.decode().encode("utf-16-be"),
        TWO.decode().encode("utf-32"),
        TWO.replace(b"\r\n", b"\n"),
        TWO.replace(b"\r\n", b"\r"),
        TWO.replace(b"\r\n", b"\r\r\n"),
        TWO.replace(b"\r\n", b"\n\n"),
        TWO.replace(b"\r\n", b"  \r\n    "),
        TWO.rstrip(),
        TWO.hex(" ").encode(),
        with_even_parity(TWO),
        TWO[-70:] + TWO + TWO[:90],
    ],
    ids=range(13),
)
def test_the_way_a_capture_was_saved_changes_nothing(describe, saved):
    assert is_capture(saved)
    assert describe(saved) == describe(TWO)
    assert describe(saved)["last"]["power_kw"] == -1.25


def test_damage_is_counted_by_reason(describe):
    found = describe(TWO + TWO[:90] + telegram().replace(b"00.500", b"00.600") + TWO)
    assert (found["readings"], found["rejected"]) == (4, 2)
    assert found["faults"] == {"bad_checksum": 1, "partial_frame": 1}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no P1 telegram or SML frame"),
        (TWO[:150], "no whole frame"),
        (b"\xdb\x08TESTTEST\x82\x01\x00\x30\0\0\0\1" + bytes(range(251)), "encrypted"),
    ],
    ids=["empty", "cut", "encrypted"],
)
def test_an_unusable_file_is_explained(describe, data, cause):
    with pytest.raises(InputError, match=cause):
        describe(data)


def test_missing_and_oversized_files_and_folders_are_refused(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_CAPTURE_BYTES + 1)
    for name, cause in [
        ("absent", "No such file"),
        ("huge", "limit of 100 MB"),
        ("", "not a file"),
    ]:
        with pytest.raises(InputError, match=cause):
            describe_capture(tmp_path / name)


def test_without_smllib_the_remedy_is_named(describe, monkeypatch):
    monkeypatch.setitem(sys.modules, "smllib", None)
    monkeypatch.delitem(sys.modules, "home_node.drivers.meters.sml", raising=False)
    with pytest.raises(InputError, match=r"gridparley\[sml\]"):
        describe(b"\x1b\x1b\x1b\x1b\x01\x01\x01\x01")


@settings(max_examples=60)
@given(st.integers(0, len(TWO)), st.integers(0, len(TWO)), st.binary(max_size=40))
def test_any_damage_gives_true_values_or_a_message(describe, start, end, noise):
    try:
        found = describe(TWO[:start] + noise + TWO[end:])
    except InputError as error:
        assert "capture" in str(error)
    else:
        assert found["first"] in (None, describe(TWO)["first"], describe(TWO)["last"])
