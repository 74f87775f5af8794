"""What the service adds to the utility's store, so that a restart goes on where it stopped."""

from datetime import UTC, datetime

from protocol.common.database import Schema
from utility_node.operations.price_cache import PriceCache
from utility_node.operations.triggers import Attempt
from utility_node.records import NegotiationEntry
from utility_node.store import UtilityStore

_SCHEMA = Schema(
    "service",
    [
        """
        CREATE TABLE prices (start_s INTEGER PRIMARY KEY, minutes INT NOT NULL, per_kwh REAL);
        CREATE TABLE attempts (
            negotiation TEXT PRIMARY KEY REFERENCES negotiations (name) ON DELETE CASCADE,
            opened_s REAL NOT NULL, lacking_prices INT NOT NULL)
        """
    ],
)


class ServiceStore:
    """The service's own tables, in the same file as the utility's history."""

    def __init__(self, store: UtilityStore, slot_minutes: int) -> None:
        self._database, self._slot_minutes = store.database, slot_minutes
        self._database.adopt(_SCHEMA)

    def price_cache(self) -> PriceCache:
        """Without prices that were stored for slots of another length."""
        query = "SELECT start_s, per_kwh FROM prices WHERE minutes = ?"
        with self._database.reading():
            rows = self._database.rows(query, self._slot_minutes)
            return PriceCache({datetime.fromtimestamp(at, UTC): float(price) for at, price in rows})

    def keep_prices(self, cache: PriceCache) -> None:
        """Replace the stored prices with those in the cache."""
        rows = [(at.timestamp(), self._slot_minutes, price) for at, price in cache.per_kwh.items()]
        with self._database.writing(durable=False) as sql:
            sql.execute("DELETE FROM prices")
            sql.executemany("INSERT INTO prices VALUES (?, ?, ?)", rows)

    def attempt(self, record: NegotiationEntry) -> Attempt | None:
        """Its time is the service's clock's, where the record's is the machine's."""
        query = "SELECT opened_s, lacking_prices FROM attempts WHERE negotiation = ?"
        with self._database.reading():
            for opened_s, lacking in self._database.rows(query, record.negotiation):
                opened = datetime.fromtimestamp(opened_s, UTC)
                return Attempt(opened, record.announcement.horizon, lacking)
        return None

    def keep_attempt(self, negotiation: str, attempt: Attempt) -> None:
        """Store what the triggers must remember of a negotiation."""
        row = (negotiation, attempt.opened.timestamp(), attempt.lacking_prices)
        with self._database.writing(durable=False) as sql:
            sql.execute("INSERT INTO attempts VALUES (?, ?, ?)", row)
