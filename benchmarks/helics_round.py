"""One round trip with no solving in HELICS: 96 prices down, and 96 loads back from each home.

It gets its best case: one process, no sockets, all homes in one federate.
"""

import time
from statistics import median

import helics as h
import numpy as np

SLOTS, ROUNDS = 96, 4
VALUES = np.random.default_rng(0).random(SLOTS).round(6).tolist()


def round_seconds(homes):
    broker = h.helicsCreateBroker("inproc", "", "-f 2 --log_level=error")
    utility, street = (_federate(name) for name in ("utility", "street"))
    price = h.helicsFederateRegisterGlobalPublication(utility, "price", h.HelicsDataType.VECTOR, "")
    prices, plans, loads = [], [], []
    for home in range(homes):
        key = f"load-{home}"
        prices.append(h.helicsFederateRegisterSubscription(street, "price", ""))
        plans.append(
            h.helicsFederateRegisterGlobalPublication(street, key, h.HelicsDataType.VECTOR, "")
        )
        loads.append(h.helicsFederateRegisterSubscription(utility, key, ""))
    h.helicsFederateEnterExecutingModeAsync(street)
    h.helicsFederateEnterExecutingMode(utility)
    h.helicsFederateEnterExecutingModeComplete(street)

    def advance(to):
        h.helicsFederateRequestTimeAsync(street, to)
        h.helicsFederateRequestTime(utility, to)
        h.helicsFederateRequestTimeComplete(street)

    seconds = []
    for number in range(ROUNDS):
        began = time.perf_counter()
        h.helicsPublicationPublishVector(price, VALUES)
        advance(2 * number + 1)
        for heard, plan in zip(prices, plans, strict=True):
            h.helicsPublicationPublishVector(plan, h.helicsInputGetVector(heard))
        advance(2 * number + 2)
        total = np.sum([h.helicsInputGetVector(load) for load in loads], axis=0)
        seconds.append(time.perf_counter() - began)
        assert np.allclose(total, homes * np.array(VALUES))
    for federate in (utility, street):
        h.helicsFederateDisconnect(federate)
    h.helicsBrokerWaitForDisconnect(broker, 5000)
    return median(seconds[1:])


def _federate(name):
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "inproc")
    h.helicsFederateInfoSetCoreInitString(info, "--federates=1")
    h.helicsFederateInfoSetFlagOption(info, h.HelicsFederateFlag.UNINTERRUPTIBLE, True)
    return h.helicsCreateValueFederate(name, info)
