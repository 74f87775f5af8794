"""The homes of a `[population]` over a horizon, with their loads, weather and sessions."""

from datetime import datetime

import numpy as np

from gridparley.scenario import shapes
from gridparley.scenario.behaviour.population import Behaviour
from gridparley.scenario.behaviour.weather import Weather
from gridparley.scenario.metered import MeteredLoads
from gridparley.scenario.population import draw_homes
from gridparley.scenario.tables import ScenarioFile
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot
from utility_node.market.supply import Supply


def drawn_homes(
    file: ScenarioFile,
    loads: MeteredLoads | None,
    horizon: Horizon,
    seed: int,
    supply: Supply,
    behaviour: Behaviour | None,
) -> list[Home]:
    """The homes of the `[population]`. `supply` only sets the size of their drawn costs."""
    table = file.population
    if table is None:
        return []
    if loads is not None:
        base_loads_kw = loads.base_loads_kw(horizon)
    else:
        count = table.count or 0
        if table.base_load_kw is None:
            rows = shapes.household_loads_kw(horizon, count, seed)
        else:
            rows = np.tile(per_slot(table.base_load_kw, horizon, "base_load_kw"), (count, 1))
        digits = max(3, len(str(count)))
        base_loads_kw = {f"home-{n:0{digits}}": row for n, row in enumerate(rows, start=1)}
    homes = homes_in_weather(file, base_loads_kw, horizon, seed, supply, behaviour)
    return behaviour.with_sessions(homes, len(table.devices), horizon) if behaviour else homes


def homes_in_weather(
    file: ScenarioFile,
    base_loads_kw: dict[str, Floats],
    horizon: Horizon,
    seed: int,
    supply: Supply,
    behaviour: Behaviour | None,
    forecast_at: datetime | None = None,
) -> list[Home]:
    """The population's homes on these base loads; with `forecast_at`, in that forecast."""
    if (table := file.population) is None:
        return []
    weather = behaviour.weather if behaviour else Weather(horizon, seed)
    return draw_homes(
        table,
        base_loads_kw,
        horizon,
        seed,
        float(np.abs(supply.price_per_kwh).mean()),
        solar_kw_per_kwp=weather.solar_kw_per_kwp(horizon, forecast_at),
        outdoor_c=weather.outdoor_c(horizon, forecast_at) if table.outdoor_c is None else None,
    )
