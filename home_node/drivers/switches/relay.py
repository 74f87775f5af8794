"""Drive a relay: confirm each command, renew the lease, and tell the owner from a timer."""

import logging
import math

from home_node.drivers.switches.base import (
    ANSWER_S,
    LONGEST_RETRY_S,
    RENEWALS_PER_LEASE,
    Actuator,
    SwitchedLoad,
    SwitchState,
)
from home_node.drivers.switches.relay_kinds import Relay
from protocol.node import Packet

_POLL_S = 300.0
_TIMER_PLAY = 0.1  # of a timer's length: how far the relay's count may be from the home's
_log = logging.getLogger("gridparley.home")


class RelayActuator(Actuator):
    """The wanted state is said again every few minutes.

    For off, that renews the lease. For on, it restarts any auto-off timer in the relay.
    """

    def __init__(self, load: SwitchedLoad, relay: Relay, state: SwitchState) -> None:
        super().__init__(load, relay, state)
        self._relay, self._presence_topic = relay, relay.presence_topic
        self.topics = [*relay.state_topics, self._presence_topic]
        self._wanted_lease_s = self.lease_s
        self._auto_off_s = 60 * relay.auto_off_minutes
        self._commanded_at = -math.inf
        self._unrenewed_s = math.inf  # since the relay confirmed a command or a renewal
        self._is_renewing = False
        self._was_by_hand: bool | None = None  # what is known of a change that nobody saw

    def elapse(self, seconds: float) -> None:
        """Count some of the home's time, for the lease too."""
        super().elapse(seconds)
        self._unrenewed_s += seconds

    def forget(self) -> None:
        """Drop what is known of the relay. It may have restarted, and lost its timer."""
        super().forget()
        self._commanded_at, self._unrenewed_s = -math.inf, math.inf
        self._is_renewing, self._was_by_hand = False, None

    def receive(self, packet: Packet, now: float) -> None:
        """Take a report. A retained one is of unknown age, and the relay is asked anyway."""
        if packet.retain:
            return
        if packet.topic == self._presence_topic:
            self.forget()
            self._was_by_hand = False
            self._take_back_override(now)
            return
        is_on, is_by_hand, can_lease = self._relay.report(packet)
        if is_on is not None:
            self._hear(is_on, is_by_hand, now)
        elif can_lease:
            self.lease_s, self._was_by_hand = self._wanted_lease_s, is_by_hand
        elif can_lease is False and self.lease_s and now - self._asked_at < ANSWER_S:
            _log.warning(
                "%s: its firmware cannot time a lease, so it would stay off if this home "
                "failed; upgrade it",
                self.name,
            )
            self.lease_s = 0.0

    def _hear(self, is_on: bool, is_by_hand: bool | None, now: float) -> None:
        state = self.state
        if is_on == state.awaited:
            state.awaited = None
            if self._commanded_at > -math.inf:
                self._unrenewed_s = 0.0
        elif state.was_on in (None, is_on):
            if self._is_renewing:
                self._unrenewed_s = 0.0
        else:
            if self.power_kw is not None and self.is_overridden:
                _log.info("%s: was switched back by hand; control resumes", self.name)
                state.override_left_s = 0.0
            elif self._is_owners_change(is_on, is_by_hand):
                self._give_way(now)
            self._unrenewed_s = math.inf
        if state.awaited is None or self.power_kw is None:
            self._waiting_since = None
        self._is_renewing = False
        self._now_at(self.most_kw if is_on else 0.0)

    def _is_owners_change(self, is_on: bool, is_by_hand: bool | None) -> bool:
        if self.power_kw is None:
            # Nobody saw it. Found off, it may just have lost power. Found on, a power cut or the
            # end of the lease is likelier than the owner, unless it is on only to do a job.
            is_by_hand = self._was_by_hand if is_by_hand is None else is_by_hand
            return is_on and (self.load.safe_state != "on" if is_by_hand is None else is_by_hand)
        if is_by_hand is not None:
            return is_by_hand
        timer_s = self.lease_s if is_on else self._auto_off_s
        if not timer_s:
            return True
        has_run_out = self._unrenewed_s >= (1 - _TIMER_PLAY) * timer_s
        # Some auto-off timers run from the first switching, whatever is said later.
        is_on_time = not is_on and abs(self.state.held_s - timer_s) <= _TIMER_PLAY * timer_s
        return not (has_run_out or is_on_time)

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        on, is_known = bool(wanted_kw), self.power_kw is not None
        if wanted_kw is None or (is_known and on == bool(self.power_kw)):
            if is_known and now - self._commanded_at > LONGEST_RETRY_S:
                self.state.awaited = None  # so late a change would be the owner's
            if wanted_kw is not None and self._is_renewal_due(on) and self._may_ask(now):
                self._is_renewing = True
                return self._asking(self._relay.renewal(on, self.lease_s), now)
        elif self._is_command_due(on, now):
            if on != self.state.awaited:
                _log.info("%s: switching %s", self.name, "on" if on else "off")
            self.state.awaited, self._commanded_at, self._is_renewing = on, now, False
            self.commands += 1
            return self._asking(self._relay.switching(on, self.lease_s), now)
        if self._may_ask(now) and (self._waiting_since is not None or self._is_poll_due(now)):
            relay = self._relay
            query = [relay.query] if is_known else relay.first_query(self._wanted_lease_s)
            return self._asking(query, now)
        return []

    def _is_renewal_due(self, on: bool) -> bool:
        if on:
            every_s = min(self._auto_off_s / RENEWALS_PER_LEASE or _POLL_S, _POLL_S)
        else:
            every_s = self.lease_s / RENEWALS_PER_LEASE
        return self.state.awaited is None and 0 < every_s <= self._unrenewed_s

    def _is_command_due(self, on: bool, now: float) -> bool:
        waited_s = 0.0 if self._waiting_since is None else now - self._waiting_since
        # A command waits for the first report, which may show that the owner has switched.
        if self.power_kw is None and waited_s < ANSWER_S:
            return False
        pause_s = min(max(waited_s, ANSWER_S), LONGEST_RETRY_S)
        return on != self.state.awaited or now - self._commanded_at >= pause_s

    def _is_poll_due(self, now: float) -> bool:
        # A little later than a renewal, which makes a poll needless.
        return now - self._asked_at > (1 + _TIMER_PLAY) * _POLL_S
