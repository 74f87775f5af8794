"""The caps that a leader has out: when to send, renew and lift each, and who ignores one."""

from collections.abc import Mapping
from dataclasses import dataclass

from protocol.messages import Cap
from protocol.node import Packet
from utility_node.leader.group import Group
from utility_node.live.load import Heard
from utility_node.live.shedding import Allotment

# In seconds of the clock, and at the least in real seconds.
_LIFE_S, _SHORTEST_LIFE_S = 300.0, 2.0
_RENEW_S = 25.0
_GRACE_S, _SHORTEST_GRACE_S = 50.0, 0.5
_NOTICED_KW = 0.02

Bounds = tuple[float | None, float | None, bool]  # import, export, and whether it is an emergency
_LIFTED: Bounds = (None, None, False)


@dataclass
class _Sent:
    bounds: Bounds
    at: float
    exceeded_since: float | None = None


class Caps:
    """Every `now` is the link's time. `speed` is that of the service's clock."""

    def __init__(self, group: Group, speed: float) -> None:
        self._group, self._speed = group, speed
        self._life_s = min(max(_LIFE_S / speed, _SHORTEST_LIFE_S), 3600)
        self._sent: dict[str, _Sent] = {}
        self._serial = 0

    def __len__(self) -> int:
        return sum(sent.bounds != _LIFTED for sent in self._sent.values())

    def ignored_kw(self, heard: Mapping[str, Heard], sign: int, now: float) -> dict[str, float]:
        """By how much members have stayed beyond their caps, which the others must then make up."""
        ignored_kw, grace_s = {}, max(_GRACE_S / self._speed, _SHORTEST_GRACE_S)
        for name, sent in self._sent.items():
            if (cap_kw := sent.bounds[sign < 0]) is None or name not in heard:
                continue
            member = heard[name].flexibility(sign)
            least_kw = member.floor_kw if sent.bounds[2] else member.least_kw
            if (beyond_kw := member.load_kw - max(cap_kw, least_kw)) < 0.1:
                sent.exceeded_since = None
            elif sent.exceeded_since is None:
                sent.exceeded_since = now
            elif now - sent.exceeded_since >= grace_s:
                ignored_kw[name] = beyond_kw
        return ignored_kw

    def send(self, imports: Allotment, exports: Allotment, now: float) -> list[Packet]:
        """The caps that are new, changed or due for renewal. One that is lifted is told twice."""
        packets = []
        for name in sorted(self._sent.keys() | imports.caps_kw.keys() | exports.caps_kw.keys()):
            import_kw = imports.caps_kw.get(name)
            is_emergency = imports.is_emergency and import_kw is not None
            bounds = (import_kw, exports.caps_kw.get(name), is_emergency)
            sent = self._sent.get(name)
            if sent and _is_alike(sent.bounds, bounds) and now - sent.at < _RENEW_S / self._speed:
                continue
            if sent and sent.bounds == bounds == _LIFTED:
                del self._sent[name]
            else:
                self._sent[name] = _Sent(bounds, now, sent.exceeded_since if sent else None)
            packets.append(self._packet(name, bounds))
        return packets

    def _packet(self, name: str, bounds: Bounds) -> Packet:
        self._serial += 1
        import_kw, export_kw = (None if kw is None else round(kw, 4) for kw in bounds[:2])
        cap = Cap(
            instance=self._group.instance,
            serial=self._serial,
            seconds=self._life_s,
            import_kw=import_kw,
            export_kw=export_kw,
            is_emergency=bounds[2],
        )
        return self._group.tell(name, cap)


def _is_alike(old: Bounds, new: Bounds) -> bool:
    return old[2] == new[2] and all(
        before is after if before is None or after is None else abs(before - after) < _NOTICED_KW
        for before, after in zip(old[:2], new[:2], strict=True)
    )
