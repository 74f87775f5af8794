"""What today's version lacks of the release's. Each function returns one line for each loss."""

import inspect
import json
import re

from tests.compatibility.running import RELEASED
from tests.compatibility.surface import OPTIONAL, REQUIRED

_Parameter = inspect.Parameter


def recorded(part):
    return json.loads((RELEASED / "surface" / f"{part}.json").read_text("utf-8"))


def lost_keys(old, new):
    """A key may become optional or gain a default. A new key of an old table must be optional."""
    losses = []
    for key, was in old.items():
        if key not in new:
            losses.append(f"{key} is gone")
        elif new[key] != was and was != REQUIRED and (was != OPTIONAL or new[key] == REQUIRED):
            losses.append(f"{key} was {was}, and is {new[key]}")
    for key in sorted(new.keys() - old.keys()):
        owner = re.sub(r"[. ][^. ]*$", "", key)
        if new[key] == REQUIRED and (owner in old or f"{owner} (object)" in old):
            losses.append(f"{key} is new and required")
    return losses


def lost_names(old, new):
    losses = [f"{name} is gone" for name in old if name not in new]
    for name, was in old.items():
        now = new.get(name, was)
        if was.startswith("(") and now.startswith("("):
            losses += [f"{name}: {loss}" for loss in lost_parameters(was, now)]
        elif now != was:
            losses.append(f"{name} was {was or 'an attribute'}, and is {now or 'an attribute'}")
    return losses


def lost_parameters(old_text, new_text):
    """The ways in which a call that fitted the old signature fails or means something else."""
    old, new = _parameters(old_text), _parameters(new_text)
    losses = [
        f"{name} is new and required"
        for name, each in new.items()
        if name not in old and each.default is each.empty and not _is_variadic(each)
    ]
    for position, (name, was) in enumerate(old.items()):
        if _is_variadic(was):
            if was.kind not in [each.kind for each in new.values()]:
                losses.append(f"{was} is gone")
        elif (now := new.get(name)) is None:
            losses.append(f"{name} is gone")
        elif now.kind not in (was.kind, _Parameter.POSITIONAL_OR_KEYWORD):
            losses.append(f"{name} became {now.kind.description}")
        elif was.kind is not _Parameter.KEYWORD_ONLY and list(new).index(name) != position:
            losses.append(f"{name} has moved")
        elif was.default is not was.empty and now.default is now.empty:
            losses.append(f"{name} became required")
        elif was.default not in (was.empty, ..., now.default):
            losses.append(f"the default of {name} was {was.default!r}, and is {now.default!r}")
    return losses


def lost_values(old, new, path=""):
    """Where a JSON document no longer holds all that it held. It may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{path}.{key} is gone" for key in old if key not in new]
        kept = [key for key in old if key in new]
        return gone + [
            loss for key in kept for loss in lost_values(old[key], new[key], f"{path}.{key}")
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [loss for index, pair in pairs for loss in lost_values(*pair, f"{path}[{index}]")]
    return [] if old == new else [f"{path} was {old!r:.80}, and is {new!r:.80}"]


def _parameters(signature_text):
    return inspect.signature(eval(f"lambda {signature_text[1:-1]}: None")).parameters


def _is_variadic(parameter):
    return parameter.kind in (_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD)
