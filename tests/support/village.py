"""The example village, and a network of one cable whose power flow can be worked by hand."""

import json
import tomllib

from gridparley import build_scenario
from gridparley.scenario.network.table import NetworkTable
from tests.support.environment import ROOT

EXAMPLES = ROOT / "examples"


def village(*, seed=None, tables=None, **network):
    """The example scenario, with other keys of `[network]` and other whole `tables`."""
    written = tomllib.loads((EXAMPLES / "village.toml").read_text()) | (tables or {})
    written["network"] |= network
    return build_scenario(written, seed=seed, folder=EXAMPLES)


def village_document():
    return json.loads((EXAMPLES / "village.json").read_text())


def one_cable():
    """An ideal source of 400 V, and a load behind 0.2 ohms on each phase and on the neutral."""
    ends = {"from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    return {
        "node": [{"id": 1, "u_rated": 400}, {"id": 2, "u_rated": 400, "name": "end"}],
        "source": [{"id": 3, "node": 1, "status": 1, "u_ref": 1, "sk": 1e20}],
        "line": [{"id": 4, **ends, "r1": 0.2, "x1": 0, "r0": 0.8, "x0": 0, "i_n": 50}],
        "sym_load": [{"id": 5, "node": 2, "status": 1, "type": 0, "p_specified": 900}],
    }


def attached(folder, document, count=1, **keys):
    """The network of a JSON document or text with the homes h0, h1 and so on, and its notes."""
    text = document if isinstance(document, str) else json.dumps(document)
    (folder / "net.json").write_text(text, "utf-8")
    return NetworkTable(file="net.json", **keys).attach(folder, [f"h{n}" for n in range(count)])
