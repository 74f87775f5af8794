"""pandapower's lines, transformers, sources and shunts, in power-grid-model's terms."""

import math
import re

from gridparley.data.networks.elements import ElementRow
from protocol.common.errors import InputError

IDEAL_SOURCE_VA = 1e14
VOLTAGE_FACTOR = 1.1  # IEC 60909's c, by which a source's impedance follows from its power
SWITCH_RX = 2  # pandapower's ratio of a switch's resistance to its reactance
UNRATED_A = 1e6
WYE, WYE_N, DELTA = 0, 1, 2  # power-grid-model's windings


def line_values(row: ElementRow, frequency_hz: float) -> dict[str, float]:
    """A line. What the file lacks of its rating and its zero sequence is NaN."""
    length_km, parallel = row.number("length_km"), row.positive("parallel", 1)
    values = {"i_n": 1e3 * _optional(row, "max_i_ka") * row.positive("df", 1) * parallel}
    for sequence, mark in (("1", ""), ("0", "0")):
        for part in "rx":
            key = f"{part}{mark}_ohm_per_km"
            per_km = _optional(row, key) if mark else row.number(key)
            values[part + sequence] = per_km * length_km / parallel
        capacitance = 1e-9 * row.number(f"c{mark}_nf_per_km", 0)
        susceptance = 2 * math.pi * frequency_hz * capacitance
        conductance = 1e-6 * row.number(f"g{mark}_us_per_km", 0)
        values["c" + sequence] = capacitance * length_km * parallel
        values["tan" + sequence] = conductance / susceptance if susceptance else 0.0
    return values


def switch_values(row: ElementRow) -> dict[str, float]:
    """A closed switch that has an impedance, as a line."""
    reactance = row.number("z_ohm") / math.hypot(1, SWITCH_RX)
    resistance, rating_a = SWITCH_RX * reactance, 1e3 * row.number("in_ka", 0) or UNRATED_A
    return {"r1": resistance, "x1": reactance, "r0": resistance, "x0": reactance, "i_n": rating_a}


def source_values(row: ElementRow) -> dict[str, float]:
    """An external grid, which holds its bus's voltage and has an impedance only to earth."""
    values = {
        "u_ref": row.positive("vm_pu", 1),
        "u_ref_angle": math.radians(row.number("va_degree", 0)),
        "sk": IDEAL_SOURCE_VA,
    }
    if row.has("s_sc_max_mva"):
        ratio, zero_ratio = row.number("rx_max", 0.1), row.number("r0x0_max", 0.1)
        reactance = VOLTAGE_FACTOR / (1e6 * row.positive("s_sc_max_mva")) / math.hypot(1, ratio)
        to_earth = row.positive("x0x_max", 1) * reactance * math.hypot(1, zero_ratio)
        values |= {"z01_ratio": to_earth * IDEAL_SOURCE_VA, "rx_ratio": zero_ratio}
    return values


def shunt_values(row: ElementRow, bus_v: float) -> dict[str, float]:
    """A shunt at its present step."""
    per_mva = row.number("step", 1) / row.positive("vn_kv", bus_v / 1e3) ** 2
    conductance, susceptance = per_mva * row.number("p_mw", 0), -per_mva * row.number("q_mvar", 0)
    return {"g1": conductance, "b1": susceptance, "g0": conductance, "b0": susceptance}


def transformer_values(row: ElementRow, notes: list[str]) -> dict[str, float]:
    """A two-winding transformer at its present tap."""
    parallel, derating = row.positive("parallel", 1), row.positive("df", 1)
    if not row.number("sn_mva", 0) > 0:
        raise InputError(f"{row} has no rating; give it sn_mva")
    rated_va = 1e6 * row.number("sn_mva") * parallel
    impedance_pu = _impedance_pu(row, "vk_percent", "vkr_percent")
    iron_w = 1e3 * row.number("pfe_kw", 0) * parallel
    # Derating lowers the base of the per-unit values, and must leave the ohms as they are.
    values = {
        "u1": 1e3 * row.positive("vn_hv_kv"),
        "u2": 1e3 * row.positive("vn_lv_kv"),
        "sn": rated_va * derating,
        "uk": abs(impedance_pu) * derating,
        "pk": impedance_pu.real * rated_va * derating**2,
        "p0": iron_w,
        "i0": max(row.number("i0_percent", 0) / 100, 1.000001 * iron_w / rated_va) / derating,
    }
    values |= _tap(row, values, notes)
    low_v = values["u2"] + values["tap_side"] * values["tap_pos"] * values["tap_size"]
    return values | _windings(row, impedance_pu, low_v**2 / rated_va, notes)


def _optional(row: ElementRow, key: str) -> float:
    return row.number(key) if row.has(key) else math.nan


def _impedance_pu(row: ElementRow, whole: str, real: str) -> complex:
    size, resistance = row.positive(whole), row.number(real)
    if not 0 <= resistance <= size:
        raise InputError(f"{row}: {real} must lie between 0 and {whole}; correct it")
    return complex(resistance, math.sqrt(size**2 - resistance**2)) / 100


def _tap(row: ElementRow, values: dict[str, float], notes: list[str]) -> dict[str, float]:
    """The tap as one step of the whole change, since pandapower's positions may be fractions."""
    neutral = row.number("tap_neutral", 0)
    steps = row.number("tap_pos", neutral) - neutral
    side, kind = row.cells.get("tap_side"), row.cells.get("tap_changer_type", "Ratio")
    if steps and (kind is None or side not in ("hv", "lv")):
        notes.append(
            f"{row} has no tap_changer_type or no tap_side, so its tap is ignored, as in pandapower"
        )
        steps = 0
    shifts = kind != "Ratio" or row.number("tap_step_degree", 0)
    by_table = any(
        row.number(key, 0) for key in ("tap_dependency_table", "tap_dependent_impedance")
    )
    if (steps and (shifts or by_table)) or row.number("tap2_pos", 0) != row.number(
        "tap2_neutral", 0
    ):
        raise InputError(
            f"{row}: only a tap changer that changes the ratio by equal steps is supported; put "
            "the tap's voltages in vn_hv_kv and vn_lv_kv, and set the tap to neutral"
        )
    change = steps * row.number("tap_step_percent", 0) / 100
    return {
        "tap_side": int(side == "lv"),
        "tap_pos": math.copysign(1, change),
        "tap_size": abs(change) * values["u2" if side == "lv" else "u1"],
        "tap_min": -1,
        "tap_max": 1,
        "tap_nom": 0,
    }


def _windings(
    row: ElementRow, impedance_pu: complex, base_ohm: float, notes: list[str]
) -> dict[str, float]:
    """The windings, which decide what impedance an unbalanced load meets.

    Any transformer that is earthed only on its low side is stated as Dyn. Its earthing impedance
    then makes up the difference between the file's zero sequence and the positive one.
    """
    group = str(row.cells["vector_group"]).lower() if row.has("vector_group") else "dyn"
    found = re.fullmatch(r"(d|yn?|zn?)(d|yn?|zn?)\d*", group)
    if not found:
        raise InputError(f"{row}: {group[:20]!r} is no vector group; write one such as Dyn")
    clock = round(row.number("shift_degree", 0) / 30) % 12
    if not found[2].endswith("n") or found.groups() == ("yn", "yn"):
        high = WYE_N if found[1] == "yn" else WYE
        low = WYE_N if found[2] == "yn" else DELTA if clock % 2 else WYE
        clock -= clock % 2 if low == WYE_N else 0
        return {"winding_from": high, "winding_to": low, "clock": clock}
    zero_pu = impedance_pu
    if row.number("vk0_percent", 0) and row.number("vkr0_percent", 0):
        zero_pu = _impedance_pu(row, "vk0_percent", "vkr0_percent")
    if row.number("mag0_percent", 0) > 0 and found[2] == "yn":
        # The T model: the two windings' shares, with the magnetising branch between them.
        angle = complex(row.number("mag0_rx", 0), 1)
        core = abs(zero_pu) * row.number("mag0_percent") / 100 * angle / abs(angle)
        high_pu = row.number("si0_hv_partial", 0.9) * zero_pu
        zero_pu += (high_pu * core / (high_pu + core) if found[1] == "d" else core) - high_pu
    elif found.groups() == ("y", "yn"):
        notes.append(f"{row} is Yyn with no mag0_percent, so it is taken as Dyn, which is stiffer")
    earth_ohm = complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    earth_ohm += (zero_pu - impedance_pu) * base_ohm / 3
    return {
        "winding_from": DELTA,
        "winding_to": WYE_N,
        "clock": clock | 1,
        "r_grounding_to": earth_ohm.real,
        "x_grounding_to": earth_ohm.imag,
    }
