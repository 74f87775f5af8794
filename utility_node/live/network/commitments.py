"""Envelopes as the shares that a commitment carries."""

import logging
from collections.abc import Mapping

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Commitment, Report, Shares, listed
from utility_node.live.network.envelopes import operating_envelopes
from utility_node.live.shares import day_after
from utility_node.network.feeder import FeederNetwork

_log = logging.getLogger("gridparley.control")


def envelopes_for(
    network: FeederNetwork | None,
    reports: Mapping[str, Report],
    peaks_kw: Floats | None = None,
    held_kw: Mapping[str, Floats] | None = None,
) -> dict[str, Shares]:
    """The envelope of each home that has a committed plan, if the network is enforced.

    `peaks_kw` and `held_kw` are as for `operating_envelopes`. Any other home counts as no load.
    """
    if network is None or not network.enforce or not reports.keys() & set(network.home_ids):
        return {}
    idle_kw = np.zeros(len(next(iter(reports.values())).load_kw))
    load_kw = np.array([reports[x].load_kw if x in reports else idle_kw for x in network.home_ids])
    idle = {x: np.array([idle_kw, idle_kw]) for x in network.home_ids if x not in reports}
    found = operating_envelopes(network, load_kw, peaks_kw, idle | dict(held_kw or {}))
    if unsafe := int((~found.is_safe).sum()):
        _log.warning(
            "no envelopes are safe in %d slots, so the homes are held to their plans there", unsafe
        )
    return {
        name: Shares(import_kw=listed(import_kw), export_kw=listed(export_kw), is_envelope=True)
        for name, import_kw, export_kw in zip(network.home_ids, *found[:2], strict=True)
        if name in reports
    }


def for_every_day(envelope: Shares, horizon: Horizon) -> Shares:
    """An envelope for a horizon, whose last day repeats on the days after it."""
    later = day_after(horizon)
    lists = {"later_import_kw": envelope.import_kw, "later_export_kw": envelope.export_kw}
    return envelope.model_copy(
        update={
            key: listed(later.recalled(np.array(kw), horizon)) for key, kw in lists.items() if kw
        }
    )


def with_envelopes(
    commitments: Mapping[str, Commitment], envelopes: Mapping[str, Shares], horizon: Horizon
) -> dict[str, Commitment]:
    """Each home's commitment with its envelope, and each aggregator's with those of its homes."""
    given = dict(commitments)
    for name, each in commitments.items():
        if name in envelopes:
            shares = _narrowed(for_every_day(envelopes[name], horizon), each.shares)
            given[name] = each.model_copy(update={"shares": shares})
        elif below := {x: envelopes[x] for x in each.home_prices or () if x in envelopes}:
            given[name] = each.model_copy(update={"home_envelopes": below})
    return given


def envelopes_in(commitments: Mapping[str, Commitment]) -> dict[str, Shares]:
    """The envelope of each home that these commitments give one."""
    found: dict[str, Shares] = {}
    for name, each in commitments.items():
        found |= each.home_envelopes or {}
        if each.shares is not None and each.shares.is_envelope:
            found[name] = each.shares
    return found


def _narrowed(envelope: Shares, shares: Shares | None) -> Shares:
    """The envelope within a home's shares of a limit in kW, as far as the two overlap."""
    if shares is None:
        return envelope
    lists = {}
    for keys in (("import_kw", "export_kw"), ("later_import_kw", "later_export_kw")):
        for key, opposite in (keys, keys[::-1]):
            if (share_kw := getattr(shares, key)) and (own_kw := getattr(envelope, key)):
                least_kw = np.negative(getattr(envelope, opposite))
                lists[key] = listed(np.clip(share_kw, least_kw, own_kw))
    return envelope.model_copy(update=lists)
