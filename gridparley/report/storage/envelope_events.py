"""A result's operating envelopes as OpenADR 3 capacity limits."""

import json
from pathlib import Path

from gridparley.data.openadr import capacity_limit_event
from gridparley.output_files import write_text, writing
from gridparley.result import Result

ENVELOPES = "envelopes.openadr.json"


def write_envelopes(folder: Path, result: Result) -> None:
    """Write a list with an event for each home that has an envelope, or remove an earlier run's."""
    slots = result.slot_starts, result.slot_minutes
    events = [
        capacity_limit_event(*slots, home.import_envelope_kw, home.export_envelope_kw, name)
        for name, home in result.homes.items()
        if home.import_envelope_kw is not None and home.export_envelope_kw is not None
    ]
    if events:
        write_text(folder / ENVELOPES, json.dumps(events, separators=(",", ":")))
    else:
        with writing(folder):
            (folder / ENVELOPES).unlink(missing_ok=True)
