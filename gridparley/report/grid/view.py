"""The data from which the page draws a network."""

import base64
import zlib
from typing import Any

import numpy as np

from gridparley.report.grid import wording
from gridparley.result import NetworkCheck, Result
from protocol.common.arrays import Floats

_UNSOLVED = 65535  # in place of NaN among the packed numbers; network.js knows both
_PER_PU, _PER_RATING = 10_000, 1000
_DRAWN = 3  # after several days, the last three are the plan and the two that were metered


def network_view(result: Result) -> dict[str, Any] | None:
    """The drawing, the checks and the bills, if the result has a network."""
    if (network := result.network) is None:
        return None
    checks = list(wording.checks_of(result).items())[-_DRAWN:]
    homes: list[list[str]] = [[] for _ in network.buses]
    for home_id, home in network.homes.items():
        homes[home.bus].append(f"{home_id} on {home.phases}")
    return {
        "remark": wording.limits_text(result),
        "band": network.voltage_band,
        "is_to_scale": network.is_to_scale,
        "table": wording.check_table(result),
        "buses": [
            bus.model_dump() | {"homes": own} for bus, own in zip(network.buses, homes, strict=True)
        ],
        "sections": [section.model_dump() for section in network.sections],
        "checks": [_check(name, check) for name, check in checks],
        "location": wording.location_text(result),
        "bills": _bills(result),
    }


def _check(name: str, check: NetworkCheck) -> dict[str, Any]:
    view: dict[str, Any] = {
        "name": name,
        "label": wording.CHECK_LABELS[name].capitalize(),
        "unsafe": sorted({breach.slot for breach in check.violations}),
    }
    for key in ("lowest_pu", "highest_pu", "line_loading", "transformer_loading"):
        values = getattr(check, key)
        view[key] = np.where(np.isnan(values), np.array(None), values.round(4)).tolist()
    if check.voltage_pu is not None and check.loading is not None:
        view["phases"] = check.voltage_pu.shape[1]
        view["voltages"] = _packed(check.voltage_pu * _PER_PU)
        view["loadings"] = _packed(check.loading * _PER_RATING)
    return view


def _packed(values: Floats) -> str:
    """As whole numbers of 16 bits, compressed."""
    whole = np.where(np.isnan(values), _UNSOLVED, values.round().clip(0, _UNSOLVED - 1))
    return base64.b64encode(zlib.compress(whole.astype("<u2").tobytes())).decode()


def _bills(result: Result) -> list[list[str]] | None:
    """Headings and rows, with the home that its place costs most at the top."""
    assert result.network is not None
    rows = []
    for home_id, home in wording.located_homes(result).items():
        without = home.bill_without_network or 0.0
        more = [(x or 0.0) - without for x in (home.bill_at_own_price, home.bill_at_common_price)]
        place = f"{result.network.buses[home.bus].name} ({home.phases})"
        rows.append((-more[0], [home_id, place, f"{without:,.2f}", *map(wording.signed, more)]))
    headings = ["home", "bus", "bill with no network", "at its own price", "at the common price"]
    return [headings, *(row for _, row in sorted(rows))] if rows else None
