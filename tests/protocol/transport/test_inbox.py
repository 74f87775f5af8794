from protocol.node import Packet
from protocol.transport import inbox
from protocol.transport.inbox import Change, Inbox


async def test_one_topics_flood_leaves_room_for_the_others():
    queue, honest = Inbox(), Packet("homes/b/plan", b"{}")
    for _ in range(5000):
        queue.put(Packet("homes/a/plan", b"{}"))
    queue.put(honest)
    batch = await queue.take(10_000, 0)
    assert batch[-1] == honest
    assert len(batch) < 1000
    assert len(batch) + queue.dropped == 5001


async def test_a_full_queue_keeps_news_of_the_connection_and_has_room_once_emptied(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BYTES", 100_000)
    queue = Inbox()
    for _ in range(2):
        for number in range(100):
            queue.put(Packet(f"homes/{number}/plan", bytes(50_000)))
        queue.put(Change.DISCONNECTED)
        *packets, last = await queue.take(1000, None)
        assert (len(packets), last) == (2, Change.DISCONNECTED)
    assert await queue.take(1000, 0) == []
