"""Small price and load files with values that a test chooses."""

from datetime import datetime, timedelta


def _stamp(start, hours):
    return (datetime.fromisoformat(start) + timedelta(hours=hours)).isoformat()


def write_prices(path, per_kwh, start="2025-01-13T00:00Z"):
    """Hourly; None is a missing price."""
    rows = [
        f"{_stamp(start, hour)},{1000 * price:g}"
        for hour, price in enumerate(per_kwh)
        if price is not None
    ]
    path.write_text("\n".join(["start,price (EUR/MWh)", *rows]), "utf-8")
    return path


def write_loads(path, kw_by_meter, start="2025-01-13T00:00Z", unit=" (kW)"):
    """Hourly, with a row for each meter and hour; None is a missing reading."""
    rows = [
        f"{meter},{_stamp(start, hour)},{kw}"
        for meter, readings in kw_by_meter.items()
        for hour, kw in enumerate(readings)
        if kw is not None
    ]
    path.write_text("\n".join([f"meter id,start,load{unit}", *rows]), "utf-8")
    return path


def hours(*values, day="2025-01-15", mark=","):
    """Rows of a table, one for each hour from midnight UTC."""
    return [f"{day}T{hour:02}:00Z{mark}{value}" for hour, value in enumerate(values)]


def says(data, text):
    return any(text in note for note in data.notes)
