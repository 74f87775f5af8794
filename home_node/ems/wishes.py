"""A householder's wish as JSON, which the home's page and Home Assistant both send."""

from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, StrictBool, ValidationError

from home_node.ems.household import Household
from home_node.ems.householder import Householder
from protocol.common.errors import InputError
from protocol.horizon import instant_of
from protocol.settings import Settings

_HOW = {
    "wish": "Name the wish: need, cancel_need, charge_now or opt_out.",
    "device": "Name the car by its id.",
    "on": "Say true or false for on.",
    "energy_kwh": "Give the energy as a number of kWh.",
    "by": "Give the time as 07:00, or with its date as 2027-01-15T07:00.",
}


class HouseholderWish(Settings):
    """One wish. `need` takes `device`, `energy_kwh` and `by`; `cancel_need` takes `device`.

    `charge_now` takes `device` and `on`, and `opt_out` takes `on`.
    """

    wish: Literal["need", "cancel_need", "charge_now", "opt_out"]
    device: str = ""
    on: StrictBool = True
    energy_kwh: float | None = None
    by: str = Field(default="", max_length=64)


def grant(household: Household, table: Any) -> None:
    """Carry out a wish, given as parsed JSON. Raises InputError with a sentence on what to mend."""
    try:
        wish = HouseholderWish.model_validate(table)
    except ValidationError as error:
        place = next(iter(error.errors()[0]["loc"]), None)
        raise InputError(_HOW.get(str(place), f"Send JSON with {', '.join(_HOW)}.")) from None
    householder = Householder(household)
    if wish.wish == "opt_out":
        householder.opt_out(wish.on)
    elif wish.wish == "charge_now":
        householder.charge_now(wish.device, wish.on)
    elif wish.wish == "cancel_need":
        householder.cancel_need(wish.device)
    elif wish.energy_kwh is None:
        raise InputError(_HOW["energy_kwh"])
    else:
        by = deadline_of(wish.by, household.clock.now(), household.settings.home.timezone)
        householder.need(wish.device, wish.energy_kwh, by)


def deadline_of(text: str, now: datetime, timezone: str) -> datetime:
    """Read a time. With no offset it is by the home's clock, and with no date the next such."""
    text = text.strip()
    with suppress(ValueError):
        clock = time.fromisoformat(text.zfill(5) if ":" in text else "")
        today = datetime.combine(now.astimezone(ZoneInfo(timezone)).date(), clock)
        days = (_instant(today + timedelta(days=ahead), timezone) for ahead in range(3))
        return next(instant for instant in days if instant > now)
    with suppress(ValueError, OverflowError):
        return _instant(datetime.fromisoformat(text if ":" in text else ""), timezone)
    raise InputError(_HOW["by"])


def _instant(moment: datetime, timezone: str) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else instant_of(moment, timezone)
