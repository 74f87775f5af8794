"""A home with one car, written from docs/protocol.md with paho and nothing of gridparley's.

    python examples/paho_home.py --port 1883 --id paho
    gridparley utility examples/street.toml --homes 1 --broker mqtt://127.0.0.1:1883

It keeps its plans in memory, and starts each negotiation cold. A real home stores the committed
plan before it acknowledges.
"""

import argparse
import json
import secrets

import paho.mqtt.client as mqtt

BASE_KW, CHARGER_KW, ENERGY_KWH = 0.4, 7.0, 14.0


def plan_load(prices, hours, last_kw, stiffness):
    """The load with the least bill plus hours * stiffness * sum((load - last)**2) / 2."""
    needed_kw = min(ENERGY_KWH / hours, CHARGER_KW * len(prices))  # summed over the slots
    if not stiffness:
        charge_kw = [0.0] * len(prices)
        for slot in sorted(range(len(prices)), key=prices.__getitem__):
            charge_kw[slot] = min(CHARGER_KW, needed_kw)
            needed_kw -= charge_kw[slot]
        return [BASE_KW + kw for kw in charge_kw]
    # Each slot wants its last charge less price / stiffness. Shift all until the energy is right.
    wanted = [kw - BASE_KW - price / stiffness for kw, price in zip(last_kw, prices, strict=True)]
    low, high = -max(wanted), CHARGER_KW - min(wanted)
    for _ in range(80):
        shift = (low + high) / 2
        charge_kw = [min(max(kw + shift, 0.0), CHARGER_KW) for kw in wanted]
        low, high = (shift, high) if sum(charge_kw) < needed_kw else (low, shift)
    return [BASE_KW + kw for kw in charge_kw]


def least_weighted_load(weights, hours):
    load_kw = plan_load(weights, hours, None, stiffness=0)
    return sum(weight * kw for weight, kw in zip(weights, load_kw, strict=True))


class Home:
    def __init__(self, home_id, group_topic):
        self.broadcast, self.own = f"{group_topic}/broadcast", f"{group_topic}/homes/{home_id}"
        self.instance = secrets.token_hex(4)
        self.announcement = {"sequence": -1, "negotiation": None}
        self.plans = {}  # by round
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect, self.client.on_message = self.on_connect, self.on_message
        self.client.will_set(f"{self.own}/presence", self.presence(False), qos=1, retain=True)

    def presence(self, online):
        fields = {"online": online, "instance": self.instance}
        return json.dumps({"version": 1, "type": "presence", **fields})

    def send(self, kind, fields):
        head = {"version": 1, "type": kind, "negotiation": self.announcement["negotiation"]}
        self.client.publish(f"{self.own}/{kind}", json.dumps(head | fields))

    def on_connect(self, client, *_):
        client.subscribe([(self.broadcast, 0), (f"{self.own}/inbox", 0)])
        client.publish(f"{self.own}/presence", self.presence(True), qos=1, retain=True)

    def on_message(self, _client, _userdata, packet):
        try:
            message = json.loads(packet.payload)
            if packet.retain or message["version"] != 1:
                return
            is_current = message["negotiation"] == self.announcement["negotiation"]
            if message["type"] == "announcement":
                self.on_announcement(message)
            elif message["type"] == "price" and is_current:
                self.on_price(message)
            elif message["type"] == "commitment" and is_current:
                self.on_commitment(message)
        except (ValueError, KeyError, TypeError) as error:
            print(f"ignored a message on {packet.topic}: {error!r}", flush=True)

    def on_announcement(self, announcement):
        if announcement["sequence"] > self.announcement["sequence"]:
            self.announcement, self.plans = announcement, {}

    def on_price(self, price):
        number, latest = price["round"], max(self.plans, default=0)
        if number > latest:
            plan = self.plan(price, self.plans.get(latest))
            kept = self.plans.keys() & price.get("keep_rounds", [])
            self.plans = {each: self.plans[each] for each in kept} | {number: plan}
        if number >= latest:
            self.send("plan", self.plans[number])

    def plan(self, price, last_plan):
        hours, prices = self.announcement["horizon"]["slot_minutes"] / 60, price["price_per_kwh"]
        last_kw = last_plan["load_kw"] if last_plan else [0.0] * len(prices)
        numbers = price.get("numbers", {})
        stiffness = max(numbers.get("pull", 0) / CHARGER_KW, numbers.get("floor", 0))
        load_kw = [round(kw, 6) for kw in plan_load(prices, hours, last_kw, stiffness)]
        moved = sum((new - old) ** 2 for new, old in zip(load_kw, last_kw, strict=True))
        plan = {
            "round": price["round"],
            "load_kw": load_kw,
            "own_cost": 0,
            "numbers": {"swing_kw": CHARGER_KW, "movement": hours * stiffness * moved},
            "instance": self.instance,
        }
        if bound_prices := price.get("bound_price_per_kwh"):
            plan["bound"] = hours * least_weighted_load(bound_prices, hours)
        if weights := price.get("probe_weights"):
            plan["probe"] = least_weighted_load(weights, hours)
        return plan

    def on_commitment(self, commitment):
        plan = self.plans.get(commitment["round"])
        if plan and plan["load_kw"] == commitment["load_kw"]:
            print(json.dumps({"committed_kw": plan["load_kw"]}), flush=True)
            self.send("ack", {"round": commitment["round"]})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A home with one car, on paho alone.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--id", default="paho")
    parser.add_argument("--group-topic", default="gridparley/v1/utility")
    arguments = parser.parse_args()
    client = Home(arguments.id, arguments.group_topic).client
    client.connect_async(arguments.host, arguments.port)
    client.loop_forever(retry_first_connection=True)
