import numpy as np

from gridparley.testbed.plan_arrays import DeviceArrays, PlanArrays


def test_arrays_become_each_homes_plan_with_its_devices_in_their_own_order():
    cars = DeviceArrays(
        "ev",
        home_rows=np.array([2, 0]),
        numbers=np.array([1, 0]),
        names=["van", ""],
        power_kw=np.array([[1.0, 2.0], [3.0, -1e-12]]),
        shortfalls_kwh={"energy_kwh": np.array([0.5, 0.0])},
    )
    level_kwh = {"level_kwh": np.array([[4.0, 3.0]])}
    battery = DeviceArrays(
        "battery", np.array([2]), np.array([0]), [""], np.array([[1.0, -1.0]]), level_kwh
    )
    homes = PlanArrays(
        ["a", "b", "c"],
        ["", "", "Mill"],
        load_kw=np.array([[3.0, 0.0], [1.0, 1.0], [2.0, 1.0]]),
        own_cost=np.array([0.0, 0.1, 0.2]),
        devices=[cars, battery],
        over_limit_kwh={"import_limit_kw": np.array([0.0, 0.25, 0.0])},
    ).results()
    assert [[x.kind for x in home.devices] for home in homes.values()] == [
        ["ev"],
        [],
        ["battery", "ev"],
    ]
    assert [home.over_limit_kwh for home in homes.values()] == [{}, {"import_limit_kw": 0.25}, {}]
    assert '"power_kw":[3.0,0.0],"shortfall_kwh":0.0,"shortfalls_kwh":{}' in (
        homes["a"].model_dump_json()
    )
    stored, van = homes["c"].devices
    assert (homes["c"].name, homes["c"].own_cost, van.name) == ("Mill", 0.2, "van")
    assert (van.shortfall_kwh, van.shortfalls_kwh) == (0.5, {"energy_kwh": 0.5})
    assert stored.states["level_kwh"].tolist() == [4.0, 3.0]
