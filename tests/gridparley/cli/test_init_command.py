import json
import re
import tomllib

import pytest

import gridparley as gp
from tests.support.small_street import invoke


def test_the_scenario_runs_as_it_stands_and_with_its_optional_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "gridparley run scenario.toml" in invoke("init").stdout
    result = json.loads(invoke("run", "scenario.toml", "--broker", "memory", "--json").stdout)
    assert (result["status"], len(result["homes"])) == ("converged", 11)
    optional = r"(?m)^# (?=\[faults|drop|duplicate|delay_ms|max_rounds|gap)"
    tables = tomllib.loads(re.sub(optional, "", (tmp_path / "scenario.toml").read_text()))
    assert gp.build_scenario(tables).tables.faults.drop == 0.1


@pytest.mark.parametrize("kind", ["scenario", "home", "utility"])
def test_a_file_is_written_once_and_never_over_another(tmp_path, kind):
    invoke("init", kind, tmp_path)
    path = tmp_path / f"{kind}.toml"
    assert path.read_text().startswith("#") and tomllib.loads(path.read_text())
    path.write_text("mine")
    with pytest.raises(gp.InputError, match="it exists"):
        invoke("init", kind, path)
    with pytest.raises(gp.InputError, match="cannot be written"):
        invoke("init", kind, path / "below.toml")
    assert path.read_text() == "mine"
