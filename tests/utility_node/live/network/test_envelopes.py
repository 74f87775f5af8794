"""Envelopes against power-grid-model's AC power flow, which has no part in making them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridparley import load_scenario
from gridparley.scenario.network.table import NetworkTable
from protocol.horizon import Horizon
from tests.support.environment import ROOT, shared_file
from tests.support.placed_homes import is_every_corner_safe, village, village_table
from utility_node.live.network.envelopes import operating_envelopes
from utility_node.live.network.margin import NetworkErrors, errors_of
from utility_node.network.power_flow import power_flow


def covers(found, load_kw):
    return ((found.import_kw >= load_kw - 1e-6) & (-found.export_kw <= load_kw + 1e-6)).all(axis=0)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"voltage_band": 0.2, "line_limit_a": 25, "power_factor": 0.8},
        {"source_pu": 1.05, "other_loads": 0.5},
        {"voltage_band": 0.45},
    ],
    ids=["voltage", "cables", "high source", "near collapse"],
)
def test_every_corner_is_safe_and_a_safe_plan_is_covered(keys):
    network = village(**keys)
    load_kw = np.random.default_rng(1).uniform(-6, 7, (4, 40)) * np.linspace(0, 2, 40)
    found, is_safe = operating_envelopes(network, load_kw), power_flow(network, load_kw).safe
    assert found.is_safe.all()
    assert is_every_corner_safe(network, *found[:2])
    assert (covers(found, load_kw) == is_safe).all()
    assert is_safe.sum() > 3
    assert min(found.import_kw[:, 0].min(), found.export_kw[:, 0].min()) > 0


def test_they_leave_little_of_the_network_unused():
    network, load_kw = village(), np.full((4, 1), 0.5)
    import_kw, export_kw, _ = operating_envelopes(network, load_kw)
    assert not is_every_corner_safe(network, 1.25 * import_kw, 1.25 * export_kw)


def test_a_home_whose_load_holds_up_another_phase_is_asked_to_keep_it():
    network = village("ac")
    alone_kw = np.array([np.arange(0, 12, 0.02), np.zeros(600)])
    most_kw = alone_kw[0, power_flow(network, alone_kw).safe].max()
    load_kw = np.array([[most_kw + 0.2], [3.0]])
    assert power_flow(network, load_kw).passes
    found = operating_envelopes(network, load_kw)
    assert covers(found, load_kw).all()
    assert found.export_kw[1, 0] < 0


def test_an_envelope_that_is_held_stays_and_the_others_allow_for_it():
    network, load_kw = village(), np.full((4, 2), 2.5)
    found = operating_envelopes(network, load_kw, held_kw={"a": np.array([[4.5, 20], [1, 0]])})
    assert (found.import_kw[0].tolist(), found.export_kw[0].tolist()) == ([4.5, 20], [1, 0])
    assert found.is_safe.tolist() == [True, False]
    assert is_every_corner_safe(network, found.import_kw[:, :1], found.export_kw[:, :1])


@pytest.mark.parametrize("name", ["village", "ieee"])
def test_corners_by_phase_and_random_points_are_safe_among_many_homes(name):
    path = (
        shared_file("scenarios/feeder.toml") if name == "ieee" else ROOT / "examples/village.toml"
    )
    network, random = load_scenario(path).network, np.random.default_rng(2)
    homes = len(network.home_ids)
    load_kw = random.uniform(0, 1, (homes, 4)) * [0.5, 2, 4, -3]
    import_kw, export_kw, _ = operating_envelopes(network, load_kw)
    phase = np.abs(network.kva_per_kw).argmax(axis=1)
    parts = [corner >> phase & 1 for corner in range(8)]
    parts += [*random.integers(0, 2, (8, homes)), *random.random((4, homes))]
    points_kw = [part[:, None] * (import_kw + export_kw) - export_kw for part in parts]
    assert power_flow(network, np.hstack(points_kw)).passes


def test_the_margin_follows_the_errors_unless_it_is_set():
    network, start = village(), datetime(2026, 1, 14, tzinfo=UTC)
    planned_kw = np.full((4, 1), 1.0)
    real_kw = planned_kw + np.array([[0.8], [0], [0], [0]])
    planned, real = (power_flow(network, kw) for kw in (planned_kw, real_kw))
    fall_pu = planned.home_voltage_pu.min() - real.home_voltage_pu.min()
    horizon = Horizon(start=start + timedelta(days=1), slot_minutes=60, slots=24, timezone="UTC")
    sized, fixed = NetworkErrors(), NetworkErrors(fixed_pu=network.margin_pu)
    assert sized.with_margins(network, horizon).margin_pu == pytest.approx(2 * network.margin_pu)
    for hour in range(24):
        for errors in (sized, fixed):
            errors.add(start + timedelta(hours=hour), *errors_of(network, planned_kw, real_kw)[0])
    assert fall_pu > network.margin_pu
    assert sized.with_margins(network, horizon).margin_pu == pytest.approx(fall_pu, abs=1e-5)
    assert fixed.with_margins(network, horizon).margin_pu == network.margin_pu


@pytest.mark.parametrize("seed", range(12))
def test_every_corner_is_safe_with_any_phases_power_factors_and_ratings(seed):
    random = np.random.default_rng(seed)
    homes = {
        f"h{number}": {
            "bus": int(random.choice([1, 2, 6, 7])),
            "phases": str(random.choice(["a", "b", "c", "ab", "abc"])),
            "power_factor": float(random.choice([1, 0.95, 0.8, 0.6])),
        }
        for number in range(6)
    }
    limits = {"voltage_band": (0.05, 0.3)[seed % 2], "line_limit_a": (40, 100, 600)[seed % 3]}
    table = NetworkTable.model_validate(village_table(**limits) | {"homes": homes})
    network, _ = table.attach(ROOT, list(homes))
    found = operating_envelopes(network, random.uniform(-5, 7, (6, 8)) * np.linspace(0.05, 1.5, 8))
    assert found.is_safe.all()
    assert is_every_corner_safe(network, *found[:2])
