"""The utility's service with a network, over homes that obey caps and know nothing of envelopes."""

import numpy as np
import pytest

from gridparley.services.utility.monitoring.live_status import status_of
from tests.support.live_feeder import Feeder
from tests.support.placed_homes import is_every_corner_safe, village_table
from utility_node.network.power_flow import power_flow

QUIET = {"renegotiate_minutes": 0}


def started(homes="abcd", start="2026-01-14T20:00", supply=(), **keys):
    tables = {"network": village_table(**keys), "control": QUIET}
    feeder = Feeder(start, enrolled="abcd", tables=tables, **dict(supply))
    feeder.join(homes)
    feeder.run(2)
    return feeder


def flow(feeder):
    loads_kw = [[feeder.homes[name].load_kw] for name in "abcd"]
    return power_flow(feeder.service.site.network, np.array(loads_kw))


def envelopes_kw(feeder, hours=60):
    """The import and the export envelope that each home holds, by hour from the latest plan on."""
    span = feeder.store.in_force().announcement.horizon.model_copy(update={"slots": hours})
    held = [feeder.homes[name].memory.committed for name in "abcd"]
    assert all(each.shares.is_envelope for each in held)
    return np.array([each.shares.over(each.horizon, span) for each in held]).transpose(1, 0, 2)


def test_envelopes_cover_the_plans_and_keep_a_limit_in_kw_too_on_later_days_as_well():
    feeder = started(supply={"import_limit_kw": 10})
    import_kw, export_kw = envelopes_kw(feeder)
    plans_kw = np.array([home.commitment.load_kw for home in feeder.homes.values()])
    assert feeder.service.last.status == "converged"
    assert is_every_corner_safe(feeder.service.site.network, import_kw, export_kw)
    assert import_kw.sum(axis=0).max() <= 10 + 1e-5
    assert (plans_kw <= import_kw[:, : plans_kw.shape[1]] + 1e-5).all()


def test_the_envelope_of_a_home_that_went_away_is_allowed_for_even_after_a_restart():
    feeder = started(start="2026-01-14T13:50")
    feeder.network.remove(feeder.homes["a"])
    feeder.start()
    feeder.run(15)
    assert feeder.negotiations() == 2
    assert is_every_corner_safe(feeder.service.site.network, *envelopes_kw(feeder, 34))


def test_homes_behind_an_aggregator_get_their_envelopes():
    feeder = Feeder(tables={"network": village_table(), "homes": 4})
    feeder.aggregate("north")
    feeder.join("ab", "north")
    feeder.join("cd")
    feeder.run(3)
    assert is_every_corner_safe(feeder.service.site.network, *envelopes_kw(feeder))


def test_a_restart_negotiates_again_only_if_the_network_has_changed():
    feeder = started()
    for band, negotiations in ((0.06, 1), (0.05, 2)):
        feeder.tables["network"]["voltage_band"] = band
        feeder.start()
        feeder.run(2)
        assert feeder.negotiations() == negotiations


def test_a_commitment_that_is_delivered_after_a_restart_has_its_envelope():
    feeder = Feeder(enrolled="abcd", tables={"network": village_table()})
    late, *_ = feeder.join("abcd")
    hear, late.on_commitment = late.on_commitment, lambda *_: []
    feeder.run(2)
    late.on_commitment = hear
    feeder.start()
    feeder.run(1)
    assert feeder.negotiations() == 1
    assert is_every_corner_safe(feeder.service.site.network, *envelopes_kw(feeder))


@pytest.mark.parametrize(
    ("flexible_kw", "is_relay"), [(5, False), (4.5, True), (-6, False)], ids=["dim", "relay", "sun"]
)
def test_caps_fall_on_the_homes_that_matter_and_are_lifted_again(flexible_kw, is_relay):
    feeder = started()
    for name in "abd":
        feeder.homes[name].flexible_kw, feeder.homes[name].is_relay = flexible_kw, is_relay
    for _ in range(15):
        feeder.run(1)
        assert flow(feeder).passes
    a, b, _, d = feeder.homes.values()
    assert d.load_kw == pytest.approx(0.3 + flexible_kw)
    assert 4 < abs(a.load_kw + b.load_kw) < 2 * abs(flexible_kw) - 1
    assert is_relay or np.abs(flow(feeder).home_voltage_pu - 1).max() > 0.055
    a.flexible_kw = b.flexible_kw = flexible_kw / 3
    feeder.run(12)
    assert (a.load_kw, b.load_kw) == pytest.approx((0.3 + flexible_kw / 3,) * 2)


def test_the_others_make_up_for_a_home_that_ignores_its_cap():
    feeder = started()
    feeder.homes["a"].flexible_kw = feeder.homes["b"].flexible_kw = 4.5
    feeder.homes["a"].obeys = False
    feeder.run(3)
    for _ in range(5):
        feeder.run(1)
        assert flow(feeder).passes


def test_what_owners_allow_goes_last_and_the_rest_is_reported(caplog):
    feeder = started()
    home = feeder.homes["a"]
    home.base_kw, home.expendable_kw = 9, 1
    feeder.run(4)
    assert home.load_kw == pytest.approx(8)
    status = status_of(feeder.service)
    assert status.network.lowest_pu == pytest.approx(flow(feeder).home_voltage_pu.min(), abs=2e-3)
    assert "beyond a limit NOW, at bus farm, phase a" in "\n".join(status.lines())
    assert "beyond a limit for two minutes" in caplog.text


def test_a_network_that_is_not_enforced_is_only_watched():
    feeder = started(enforce=False)
    feeder.homes["a"].flexible_kw = 9
    feeder.run(2)
    assert feeder.homes["a"].load_kw == pytest.approx(9.3)
    assert feeder.homes["a"].commitment.shares is None
    assert status_of(feeder.service).network.beyond


def test_the_errors_seen_widen_the_margin_and_outlast_a_restart():
    feeder = started(start="2026-01-14T06:00")
    feeder.homes["a"].base_kw = 2.3
    feeder.run(10 * 60)
    feeder.start()
    horizon = feeder.store.in_force().announcement.horizon
    network, _ = feeder.service.live.network.for_negotiation(horizon)
    assert network.margin_pu.min() > 0.008
