"""The committed prices as an OpenADR 3 event, for whatever hands events to a VTN."""

import json
import logging
from dataclasses import dataclass

from gridparley.data.openadr import price_event
from gridparley.output_files import write_durably
from gridparley.services.utility.sources.settings import OpenAdrTable
from utility_node.rounds.negotiation import NegotiationDecision

_log = logging.getLogger("gridparley.utility")


@dataclass
class EventFile:
    """Keeps `[openadr] file` up to date, and counts the writes that failed."""

    table: OpenAdrTable
    currency: str
    failures: int = 0

    def write(self, decision: NegotiationDecision) -> None:
        """Replace the file in one step. A failure is logged, and does not hold up the homes."""
        horizon, path = decision.announcement.horizon, self.table.file
        if path is None:
            return
        event = price_event(
            horizon.local_starts(),
            horizon.slot_minutes,
            decision.price_per_kwh,
            self.currency,
            program_id=self.table.program_id,
        )
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_durably(path, json.dumps(event, indent=1) + "\n")
        except OSError as error:
            self.failures += 1
            _log.error("%s: the OpenADR event cannot be written: %s", path, error.strerror)
