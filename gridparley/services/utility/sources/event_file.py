"""The committed prices and envelopes as OpenADR 3 events, for whatever hands events to a VTN."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from gridparley.data.openadr import capacity_limit_event, price_event
from gridparley.output_files import write_durably
from gridparley.services.utility.sources.settings import OpenAdrTable
from protocol.messages import Shares
from utility_node.rounds.negotiation import NegotiationDecision

_log = logging.getLogger("gridparley.utility")


@dataclass
class EventFile:
    """Keeps the files of `[openadr]` up to date, and counts the writes that failed."""

    table: OpenAdrTable
    currency: str
    failures: int = 0

    def write(self, decision: NegotiationDecision, envelopes: Mapping[str, Shares]) -> None:
        """Replace each file in one step. A failure is logged, and does not hold up the homes."""
        horizon, program_id = decision.announcement.horizon, self.table.program_id
        slots = horizon.local_starts(), horizon.slot_minutes
        if path := self.table.file:
            prices = decision.price_per_kwh
            self._replace(path, price_event(*slots, prices, self.currency, program_id=program_id))
        if path := self.table.envelopes_file:
            events = [
                capacity_limit_event(*slots, x.import_kw, x.export_kw, home, program_id=program_id)
                for home, x in envelopes.items()
                if x.import_kw and x.export_kw
            ]
            self._replace(path, events)

    def _replace(self, path: Path, document: object) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_durably(path, json.dumps(document, indent=1) + "\n")
        except OSError as error:
            self.failures += 1
            _log.error("%s: the OpenADR event cannot be written: %s", path, error.strerror)
