"""One round trip with no solving in mosaik: 96 prices down, and 96 loads back from each home.

All homes are in one simulator. Run as a module, this file is that simulator's own process.
"""

import time
from statistics import median

import mosaik_api_v3
import numpy as np

ROUNDS = 4
VALUES = np.random.default_rng(0).random(96).round(6).tolist()
_steps = []  # when the utility had the total, and the total


class Side(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["heard", "said"]}
        super().__init__({"type": "time-based", "models": {"Node": model}})

    def init(self, sid, time_resolution=1.0):
        self.sid = sid
        return self.meta

    def create(self, num, model):
        return [{"eid": f"n{number}", "type": model} for number in range(num)]

    def step(self, now, inputs, max_advance):
        if self.sid == "utility":
            total = np.sum(list(inputs["n0"]["heard"].values()), axis=0)
            _steps.append((time.perf_counter(), total))
        return now + 1

    def get_data(self, outputs):
        return {eid: {"said": list(VALUES)} for eid in outputs}


def round_seconds(homes, own_process):
    """In one process mosaik hands over references, and no message is made."""
    import mosaik

    simulators = {
        "here": {"python": f"{__name__}:Side"},
        "there": {"cmd": f"%(python)s -m {__name__} -l error %(addr)s"},
    }
    quiet = {"skip_greetings": True, "configure_logging": False}
    with mosaik.World(simulators, {"addr": ("127.0.0.1", 0)}, **quiet) as world:
        utility = world.start("here", sim_id="utility").Node()
        street = world.start("there" if own_process else "here", sim_id="street")
        for home in street.Node.create(homes):
            world.connect(utility, home, ("said", "heard"))
            back = {"time_shifted": True, "initial_data": {"said": VALUES}}
            world.connect(home, utility, ("said", "heard"), **back)
        world.run(until=ROUNDS + 1, print_progress=False)
    stamps, totals = zip(*_steps, strict=True)
    assert np.allclose(totals[-1], homes * np.array(VALUES))
    return median(np.diff(stamps)[1:])


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Side())
