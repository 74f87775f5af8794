"""Read a network file of either format."""

from pathlib import Path

from gridparley.data.limits import MAX_DOCUMENT_BYTES
from gridparley.data.networks.elements import NetworkElements
from gridparley.data.networks.pandapower_json import read_pandapower
from gridparley.data.networks.pandapower_tables import unwrapped
from gridparley.data.networks.pgm_json import read_pgm
from gridparley.data.tables.json_table import parse_json
from gridparley.data.text import open_text
from protocol.common.errors import InputError

REMEDY = (
    "give the JSON that pandapower's to_json or power-grid-model's json_serialize_to_file writes"
)


def read_network(path: Path) -> NetworkElements:
    """The elements of a network, whose format is told by its content. Errors do not name it."""
    with open_text(path, MAX_DOCUMENT_BYTES) as stream:
        text = stream.read().strip("\0\x1a\ufeff \n\t")
    if not text.startswith("{"):
        raise InputError(f"{'this is no network in JSON' if text else 'it is empty'}; {REMEDY}")
    document = unwrapped(parse_json(text))
    if isinstance(document, dict):
        if "bus" in document:
            return read_pandapower(document)
        if "node" in document or {"data", "type"} <= document.keys():
            return read_pgm(document)
    raise InputError(f"this JSON holds no network; {REMEDY}")
