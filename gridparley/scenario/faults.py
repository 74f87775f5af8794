"""A scenario's `[faults]` table. docs/faults.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from gridparley.scenario.clock_times import DateAndTime
from protocol.messages import MAX_ROUNDS
from protocol.settings import Id, Settings, Share

COMMITMENT = "commitment"
BROKER = "broker"
_MOST_EVENTS = 1000


def _moment(value: Any) -> Any:
    if value == COMMITMENT or (type(value) is int and 1 <= value <= MAX_ROUNDS):
        return value
    raise ValueError(f'give the number of a round, from 1 on, or "{COMMITMENT}"')


Moment = Annotated[int | Literal["commitment"], PlainValidator(_moment)]
Milliseconds = Annotated[float, Field(ge=0, le=600_000)]


class Chosen(Settings):
    """Homes or aggregators by id, or a seeded share of all homes."""

    homes: list[Id] = Field(default=[])
    share: Share | None = None

    @model_validator(mode="after")
    def _names_someone(self) -> Self:
        if bool(self.homes) == (self.share is not None):
            raise ValueError('say whom it strikes with either homes = ["id", ...] or a share')
        return self


class Slow(Chosen):
    """Members whose every message is delayed."""

    delay_ms: Milliseconds


class Leave(Chosen):
    """Members that go offline in a round, and say so."""

    round: Moment


class Join(Chosen):
    """Members that are offline until a round."""

    round: int = Field(ge=1, le=MAX_ROUNDS)


class Partition(Chosen):
    """Members that are cut off for some rounds, without the broker noticing."""

    round: Moment
    rounds: int = Field(default=1, ge=1, le=MAX_ROUNDS)


class Restart(Settings):
    """A node that is killed in a round, and started again after `down_s`."""

    node: Id  # "broker", "utility", a home or an aggregator
    round: Moment
    down_s: float = Field(default=0.5, ge=0, le=3600)


class Outage(Settings):
    """A node that is down between two times, or with `link_only`, cut off but still running."""

    node: Id  # "broker", "utility", a home or an aggregator
    start: DateAndTime = Field(alias="from")
    end: DateAndTime = Field(alias="until")
    link_only: bool = False


class Faults(Settings):
    """The `[faults]` table. `drop`, `duplicate` and `reorder` are shares of all deliveries."""

    seed: int | None = Field(default=None, ge=0, lt=2**53)
    drop: Share = 0.0
    duplicate: Share = 0.0
    reorder: Share = 0.0
    delay_ms: Milliseconds = 0.0
    slow: list[Slow] = Field(default=[], max_length=_MOST_EVENTS)
    leave: list[Leave] = Field(default=[], max_length=_MOST_EVENTS)
    join: list[Join] = Field(default=[], max_length=_MOST_EVENTS)
    partition: list[Partition] = Field(default=[], max_length=_MOST_EVENTS)
    restart: list[Restart] = Field(default=[], max_length=_MOST_EVENTS)
    outage: list[Outage] = Field(default=[], max_length=_MOST_EVENTS)
    # By default, these suit the delay and the number of homes.
    join_timeout_s: float | None = Field(default=None, ge=0, le=86400)
    round_timeout_s: float | None = Field(default=None, ge=0.001, le=86400)
    retry_s: float | None = Field(default=None, ge=0.001, le=86400)
    quorum: float = Field(default=0.5, gt=0, le=1)
