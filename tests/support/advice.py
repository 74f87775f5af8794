"""Do what a reader's error says, as a user would by pasting it into a shell or a scenario."""

import re
import shlex
import tomllib

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_file
from protocol.common.errors import InputError

_ADVICE = re.compile(r"give (--.+?), or (\w+ = .+?) in the scenario")


def advice_in(message):
    """The first option that a message proposes. Its flag and its key must say the same."""
    found = _ADVICE.search(message)
    assert found, message
    (flag, value), option = shlex.split(found[1]), tomllib.loads(found[2])
    assert {flag[2:].replace("-", "_"): value} == {key: str(v) for key, v in option.items()}
    return option


def follow_advice(path, **options):
    for _ in range(5):
        try:
            return read_file(path, ReadOptions(**options))
        except InputError as error:
            option = advice_in(str(error))
            assert not option.items() <= options.items(), f"it asks for what was given: {error}"
            options |= option
    raise AssertionError(f"the questions do not end: {options}")
