"""State files of made-up pilots, written as the service writes them."""

from contextlib import closing, contextmanager
from datetime import timedelta

import numpy as np

from gridparley.services.utility.records.measurement import measure
from gridparley.services.utility.records.opening import reading_record
from gridparley.services.utility.records.question import Question
from protocol.messages import MeterData
from tests.support.field_utility import berlin
from utility_node.records.archive import Terms
from utility_node.store import UtilityStore

HOUR = timedelta(hours=1)


def terms(import_limit_kw=None, **changes):
    usual = {"timezone": "Europe/Berlin", "currency": "EUR", "slot_minutes": 60, "slope": [0]}
    return Terms(**usual | changes, import_limit_kw=import_limit_kw, export_limit_kw=None)


@contextmanager
def archive_at(path, since="2026-01-01", **keys):
    with closing(UtilityStore(path)) as store:
        store.archive.keep_terms(terms(**keys), berlin(since))
        yield store.archive


def meter(archive, home, start, load_kw, minutes=60, via=None, **lists):
    """`start` is a time in Berlin, or an instant. A NaN is a reading that never came."""
    start = berlin(start) if isinstance(start, str) else start
    known = np.flatnonzero(np.isfinite(load_kw))
    batch = [
        MeterData(
            home=home,
            start=start + timedelta(minutes=minutes * int(run[0])),
            slot_minutes=minutes,
            **{
                key: np.take(each, run).tolist()
                for key, each in {"load_kw": load_kw, **lists}.items()
            },
        )
        for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    ]
    end = start + timedelta(minutes=minutes * len(load_kw))
    assert archive.add_readings([(via or home, data) for data in batch], end) == 0


def findings_of(path, **flags):
    with reading_record(path) as record:
        return measure(record, Question.of(record, **flags)).findings


def street_kw(seed, homes=12, days=28, weather_kw=0.1):
    """Hourly loads from a Monday: an evening peak, each home's own level, weather and noise."""
    draw, hour = np.random.default_rng(seed), np.arange(24 * days) % 24
    shape = 0.5 + ((hour >= 17) & (hour < 21)) + 0.3 * (np.arange(24 * days) // 24 % 7 >= 5)
    weather = np.zeros(days)
    for day in range(days):
        weather[day] = 0.5 * weather[day - 1] + draw.normal(0, weather_kw)
    own = draw.uniform(0.6, 1.4, (homes, 1)) * shape
    return own + np.repeat(weather, 24) + draw.gamma(2, 0.15, (homes, 24 * days))


def shifted(load_kw, kw):
    """With this much moved from the four evening hours to the four after midnight."""
    hour = np.arange(load_kw.shape[-1]) % 24
    return load_kw - kw * ((hour >= 17) & (hour < 21)) + kw * (hour < 4)
