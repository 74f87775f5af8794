"""Links in this process, on a real Mosquitto at its default settings."""

import asyncio

import paho.mqtt.publish as publish
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from gridparley.runtime.links import linked
from protocol.member import Member
from protocol.messages import Ack, Plan
from protocol.transport import leader_lock, mqtt
from protocol.transport.broker import Broker
from protocol.transport.leader_lock import SecondLeaderError
from protocol.transport.shard import Shard
from tests.support.talk import TIMING, TOPICS, car_home, payload, rejected, task
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.utility import Utility

PATIENT = Timing(join_timeout_s=2, round_timeout_s=60, retry_s=0.3, quorum=0.5)


@pytest.fixture
def broker(mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt, "HEARTBEAT_S", 0.05)
    return Broker(url=mosquitto.url)


async def until(look):
    async with asyncio.timeout(60):
        while not look():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


async def stay_linked(node, broker):
    async with linked([node], broker):
        await asyncio.Event().wait()


def utility():
    return Utility(TOPICS, Roster(), TIMING)


def aggregator():
    return Aggregator("north", TOPICS, Roster(), TIMING)


@pytest.mark.parametrize("leader", [utility, aggregator])
async def test_a_second_leader_is_refused_until_the_first_has_stopped(broker, leader):
    async with linked([leader()], broker) as [first]:
        await first.online.wait()
        with pytest.raises(SecondLeaderError, match="second utility or aggregator is refused"):
            await stay_linked(leader(), broker)
        assert first.online.is_set()
    async with linked([leader()], broker) as [next_one]:
        await until(next_one.online.is_set)


async def test_of_two_that_start_together_just_one_stays(broker):
    tasks = [asyncio.create_task(stay_linked(utility(), broker)) for _ in range(2)]
    [refused], [staying] = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    assert isinstance(refused.exception(), SecondLeaderError)
    assert not (await asyncio.wait([staying], timeout=0.3))[0]
    staying.cancel()
    await asyncio.wait([staying])


async def test_a_status_that_a_dead_leader_left_behind_refuses_no_one(broker, monkeypatch):
    monkeypatch.setattr(leader_lock, "_SILENCE_S", 0.3)
    stale = payload("presence", online=True, instance="0")
    publish.single(TOPICS.status, stale, qos=1, retain=True, hostname=broker.host, port=broker.port)
    async with linked([utility()], broker) as [link]:
        await until(link.online.is_set)


class IdleHome(Member):
    def on_announcement(self, announcement, now):
        return []

    def on_price(self, price, now):
        named = {"negotiation": price.negotiation, "round": price.round}
        return [self.answer(Plan(**named, load_kw=[0, 0], bound=0, instance=self.instance))]

    def on_commitment(self, commitment, now):
        return [self.send("ack", Ack(negotiation=commitment.negotiation, round=commitment.round))]


async def test_more_replies_than_the_brokers_queue_holds_do_not_hang_a_round(broker):
    homes = [IdleHome(f"h{number}", TOPICS) for number in range(1200)]
    leader = Utility(
        TOPICS, Roster(), PATIENT.model_copy(update={"quorum": 1}), homes_expected=1200
    )
    leader.open(task())
    async with linked([leader], broker), linked([Shard(homes)], broker):
        await until(lambda: leader.last_decision and leader.phase == "idle")
    assert (leader.last_decision.status, len(leader.last_decision.reports)) == ("converged", 1200)
    assert leader.group.unacknowledged == []


def send_all(messages, broker):
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect(broker.host, broker.port)
    client.loop_start()
    try:
        [client.publish(*message) for message in messages][-1].wait_for_publish(30)
    finally:
        client.disconnect()
        client.loop_stop()


async def test_a_flood_and_oversized_payloads_are_counted_while_the_rest_agree(broker):
    roster = Roster(dict.fromkeys(["a", "b", "bad"], 10.0), aggregators=())
    # If the flood ends between rounds, its sender is awaited until the deadline.
    timing = PATIENT.model_copy(update={"retry_s": 0.05, "round_timeout_s": 2})
    leader = Utility(TOPICS, roster, timing)
    leader.open(task())
    topic = TOPICS.home("bad", "plan")
    junk = [(TOPICS.home("bad", "presence"), payload("presence", online=True))]
    junk += [(topic, bytes(3_000_000))] + [(topic, b"{")] * 3000
    async with linked([leader], broker) as [link]:
        await link.online.wait()
        flood = asyncio.to_thread(send_all, junk, broker)
        async with linked([car_home("a"), car_home("b")], broker):
            await asyncio.gather(flood, until(lambda: leader.last_decision))
    assert leader.last_decision.status == "converged"
    assert sorted(leader.last_decision.reports) == ["a", "b"]
    assert rejected(leader)["oversized"] == 1
    assert rejected(leader)["flood"] > 0
