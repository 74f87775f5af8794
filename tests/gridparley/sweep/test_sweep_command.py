import csv
import shutil
import signal
import subprocess

import numpy as np
import pytest

import gridparley as gp
from gridparley.sweep.design import design_sweep
from gridparley.sweep.journal import Journal
from gridparley.sweep.plot import sweep_figure
from gridparley.sweep.summary import summarise
from tests.support.data_files import write_prices
from tests.support.environment import GRIDPARLEY, ROOT
from tests.support.small_street import invoke, saved, street_tables

# It holds up the runs of seed 3 while a file exists, so that a sweep is surely under way.
GATED = """
import pathlib, time
from gridparley import Mechanism
from home_node.responses.tariffs import TariffResponse
from utility_node.pricing.tariffs import UniformPricing

class Waiting(TariffResponse):
    def __init__(self, home, horizon, seed):
        while seed[0] == 3 and pathlib.Path(__file__).with_name("gate").exists():
            time.sleep(0.05)
        super().__init__(home, horizon, seed)

Gated = Mechanism("gated", UniformPricing, Waiting)
"""


def rows(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_each_row_is_the_run_of_its_mechanism_values_and_seed(tmp_path):
    shutil.copy(ROOT / "examples" / "gradient_mechanism.py", tmp_path)
    names = ["proximal", f"{tmp_path}/gradient_mechanism.py:Gradient"]
    tables = street_tables(name=r"$\oops$", population={"count": 2})
    path, out = saved(tmp_path, tables), tmp_path / "out"
    keys = ["--set", "supply.slope=0.02,0.01", "--set", "mechanism.caution=1,3"]
    flags = ["--mechanism", ",".join(names), "--seeds", 2, "--max-rounds", 4, "--out", out]
    assert "[16/16," in invoke("sweep", path, *keys, *flags).stderr
    assert len(rows(out)) == 16
    for row in rows(out)[::3]:
        is_gradient = row["mechanism"] == "gradient"
        tables["supply"]["slope"] = float(row["supply.slope"])
        tables["mechanism"] = {"caution": int(row["mechanism.caution"])} if is_gradient else {}
        scenario = gp.build_scenario(tables, seed=int(row["seed"]))
        alone = gp.run(scenario, mechanism=names[is_gradient], broker="memory", max_rounds=4)
        assert (float(row["objective"]), row["status"]) == (alone.objective, alone.status)
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")

    parameters = {"supply.slope": [0.02, 0.01], "mechanism.caution": [1, 3]}
    design = design_sweep(path, names, parameters, [1, 2], {"max_rounds": 4})
    cost_axes = sweep_figure(design, summarise(design, Journal(out, design).outcomes)).axes[0]
    one, other = (float(row["objective"]) for row in rows(out)[:2])
    (_, low), (_, high) = cost_axes.containers[0].lines[2][0].get_segments()[-1]
    # With one degree of freedom, Student's distribution is Cauchy's.
    expected = (one + other) / 2 + np.array([-1, 1]) * np.tan(0.475 * np.pi) * abs(one - other) / 2
    assert (low, high) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_goes_on_and_leaves_no_process(tmp_path, how):
    (tmp_path / "gated.py").write_text(GATED)
    (tmp_path / "gate").touch()
    words = [saved(tmp_path, street_tables()), "--mechanism", f"{tmp_path}/gated.py:Gated"]
    words += ["--seeds", "4", "--jobs", "2", "--out", tmp_path / "out"]
    with subprocess.Popen([*GRIDPARLEY, "sweep", *words], stderr=subprocess.PIPE) as sweep:
        assert any(line.startswith(b"[3/4") for line in sweep.stderr)
        sweep.send_signal(how)
        said = sweep.stderr.read()  # it ends only when every worker has
    assert b"Traceback" not in said
    assert sweep.returncode == (130 if how == signal.SIGINT else -how)
    with (tmp_path / "out" / "journal.jsonl").open("a") as journal:
        journal.write('\n{"cell":0,"seed":3,"sta')
    (tmp_path / "gate").unlink()
    assert "1 to run, 3 already done" in invoke("sweep", *words).stderr
    assert [row["seed"] for row in rows(tmp_path / "out")] == ["1", "2", "3", "4"]


def test_different_sweeps_are_never_mixed(tmp_path):
    tables = street_tables(supply={"price_file": "prices.csv"})
    path, out = saved(tmp_path, tables), tmp_path / "out"

    def take_up(price=0.1, mechanisms=(), slopes=(0, 1), seeds=(1,), **limits):
        write_prices(tmp_path / "prices.csv", [price] * 24, start="2025-01-15T00:00Z")
        return Journal(out, design_sweep(path, mechanisms, {"supply.slope": slopes}, seeds, limits))

    take_up()
    assert take_up(seeds=[1, 2]).outcomes == {}
    for change in ({"price": 0.2}, {"mechanisms": ["optar"]}, {"slopes": [1, 0]}, {"gap": 0.1}):
        with pytest.raises(gp.InputError, match="holds another sweep"):
            take_up(**change)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "supply.slop=1"], "did you mean 'slope'"),
        (["--set", "supply.slope=1,-1"], r"supply\.slope=-1: .*negative"),
        (["--set", "mechanism.nonsense=1"], "unknown key 'nonsense'"),
        (["--mechanism", "proximal,optr"], "did you mean 'optar'"),
        (["--set", "supply.slope=1,2", "--seeds", 60_000], "120,000 runs"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, flags, message):
    with pytest.raises(gp.InputError, match=message):
        invoke("sweep", saved(tmp_path, street_tables()), *flags, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
