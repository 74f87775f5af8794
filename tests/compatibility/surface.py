"""What users of gridparley depend on, read from whichever version is imported.

`record.py` stores these descriptions for a release, and `test_surface.py` compares them with
today's. Objects are reached as a user reaches them, so classes may be moved and renamed freely.
"""

import ast
import dataclasses
import enum
import functools
import importlib
import inspect
import json
import pkgutil
import textwrap
import typing
from pathlib import Path

import typer.main
from pydantic import BaseModel
from typer.testing import CliRunner

import gridparley as gp
from gridparley.cli import build_app

PACKAGES = ("home_node.methods", "utility_node.methods")
MODULES = (
    "gridparley.data.openadr",
    "home_node.meters.settings",
    "home_node.meters.sources",
    "protocol.load_price",
    "protocol.price_belief",
)
MECHANISMS = ("proximal", "optar", "iterative-lp", "decentralized", "threshold", "uniform")
REQUIRED, OPTIONAL = "required", "optional"

_CAR = {"kind": "ev", "energy_kwh": 4, "max_kw": 4}
_ARRIVING = {"energy_kwh": 1, "arrival_chance": 0.5}
_TASK = _ARRIVING | {"lost_arrival_cost_per_kwh": 1, "missed_cost_per_kwh": 1}
# The least that a scenario must say of each kind of device.
DEVICES = {
    "appliance": {"minutes": 60, "power_kw": 1},
    "battery": {"capacity_kwh": 5, "max_kw": 2},
    "deferrable": {"demand_kw": 1},
    "elastic": {"max_kw": 1, "weight": 1},
    "ev": _CAR,
    "flexible_block": {"request_kw": 1},
    "heat_pump": {"max_kw": 3, "outdoor_c": 5},
    "jobs": {"jobs_per_slot": 1},
    "pv": {"available_kw": 1},
    "random_appliance": _ARRIVING | {"max_delay_slots": 2, "lost_arrival_cost": 1},
    "random_choice": {"option": [_CAR], "chances": [1]},
    "shiftable": {"max_kw": 1, "weight": 1},
    "task_queue": {"task": [_TASK], "max_delay_slots": 2, "policy": "myopic"},
    "water_heater": {"max_kw": 2},
}


def python_names():
    """By dotted name: a signature for what can be called, and "" for what can only be read."""
    found = {}
    for name in gp.__all__:
        found |= _described(f"gridparley.{name}", getattr(gp, name))
    for module in public_modules():
        for name in defined_names(module):
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    for route, thing in reached_objects().items():
        found |= _members(f"<{route}>", type(thing), thing)
    return found


def describe_again(dotted_names):
    """As `python_names`, but it also looks for these names where they are only re-exported."""
    found = python_names()
    for dotted in dotted_names:
        module, _, name = dotted.rpartition(".")
        if dotted not in found and (module in MODULES or module.startswith(PACKAGES)):
            try:
                found |= _described(dotted, pkgutil.resolve_name(f"{module}:{name}"))
            except (ImportError, AttributeError):
                continue
    return found


def public_modules():
    names = list(MODULES)
    for package in map(importlib.import_module, PACKAGES):
        below = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        names += [each.name for each in below if "._" not in each.name]
    return [importlib.import_module(name) for name in sorted(names)]


def defined_names(module):
    """The public names that a module defines itself, without those that it imports."""
    names = []
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names += [target.id for target in targets if isinstance(target, ast.Name)]
    return [
        name
        for name in names
        if not name.startswith("_") and not isinstance(getattr(module, name), typing.TypeVar)
    ]


def abstract_methods():
    """What a user's subclass must define. One more would break every existing subclass."""
    classes = {name: getattr(gp, name) for name in gp.__all__}
    return {
        name: sorted(each.__abstractmethods__)
        for name, each in classes.items()
        if inspect.isabstract(each)
    }


def street(*devices):
    homes = [{"id": name, "base_load_kw": 0.5, "device": list(devices)} for name in "ab"]
    return gp.build_scenario(
        {
            "horizon": {"start": "2025-01-15T00:00", "hours": 24, "slot_minutes": 60},
            "supply": {"price_per_kwh": 0.2, "slope": 0.01, "import_limit_kw": 0.5},
            "home": homes,
        }
    )


@functools.cache
def reached_objects():
    """What public functions return and what plugins are handed, by the way to get each."""
    seen = {}

    class Pricing(gp.PricingRule):
        def first(self):
            return gp.Quote(self.supply.price_per_kwh)

        def next(self, totals, standing):
            seen["pricing.supply"] = self.supply

    class Responding(gp.Response):
        def respond(self, offer):
            cheapest = self.planner.cheapest(offer.price_per_kwh)
            schedule = self.schedule(cheapest.values, offer.price_per_kwh)
            seen.update({"response.planner": self.planner, "response.schedule()": schedule})
            seen["response.planner.cheapest()"] = cheapest
            return gp.Answer(schedule)

    scenario = street(_CAR)  # its limit cannot be kept, so that the result has an overload
    once = {"broker": "memory", "max_rounds": 2}
    mechanism, demands = gp.Mechanism("spy", Pricing, Responding), []
    gp.run(scenario, mechanism=mechanism, broker="memory", on_round=demands.append)
    result, days = gp.run(scenario, **once), gp.run_days(scenario, 2, **once)
    meters = importlib.import_module("home_node.meters.settings")
    settings = meters.MqttSettings(topic="meter", power={"unit": "W"})
    meter = importlib.import_module("home_node.meters.sources").open_meter(settings)
    reading_class = typing.get_args(typing.get_type_hints(meter.readings)["return"])[0]
    return seen | {
        "pricing.supply.limits": seen["pricing.supply"].limits,
        "on_round's demand": demands[0],
        "scenario.horizon": scenario.horizon,
        "scenario.homes[]": scenario.homes[0],
        "result.homes[]": result.homes["a"],
        "result.homes[].devices[]": result.homes["a"].devices[0],
        "result.baselines[]": result.baselines["no_control"],
        "result.overloads[]": result.overloads[0],
        "result.history[]": result.history[0],
        "run_days()": days,
        "run_days().days[]": days.days[0],
        "run_days().realised": days.realised,
        "run_days().bills[]": days.bills["a"],
        "solve_central()": gp.solve_central(scenario),
        "open_meter()": meter,
        "open_meter().readings()[]": reading_class(),
    }


def signature_of(function, *, is_method=False):
    """As source text without annotations. A default that is no plain value is shown as `...`."""
    parameters = list(inspect.signature(function).parameters.values())[is_method:]
    if parameters and (options := _unpacked(function, parameters[-1])):
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters[-1:] = [inspect.Parameter(name, keyword, default=...) for name in options]
    bare = [
        each.replace(annotation=each.empty, default=_plain(each.default)) for each in parameters
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=...")


def _unpacked(function, parameter):
    """The names behind `**options: Unpack[SomeTypedDict]`."""
    hint = parameter.annotation
    if parameter.kind is parameter.VAR_KEYWORD and isinstance(hint, str):
        hint = typing.get_type_hints(function).get(parameter.name)
    is_unpacked = typing.get_origin(hint) is typing.Unpack
    return list(typing.get_args(hint)[0].__annotations__) if is_unpacked else []


def _plain(default):
    if isinstance(default, enum.Enum):
        return default.value
    is_plain = isinstance(default, bool | int | str | None) or default is inspect.Parameter.empty
    is_finite = isinstance(default, float) and abs(default) < float("inf")
    return default if is_plain or is_finite else ...


def _described(dotted, thing):
    if inspect.isfunction(inspect.unwrap(thing)):
        return {dotted: signature_of(thing)}
    if not inspect.isclass(thing):
        return {dotted: ""}
    if issubclass(thing, enum.Enum):
        return {dotted: ""} | {f"{dotted}.{each.name}": repr(each.value) for each in thing}
    if issubclass(thing, BaseModel):  # its own signature depends on whether it has been used yet
        fields = thing.model_fields.items()
        keywords = ", ".join(name if each.is_required() else f"{name}=..." for name, each in fields)
        return {dotted: f"(*, {keywords})" if keywords else "()"} | _members(dotted, thing)
    has_signature = not (issubclass(thing, Exception) or getattr(thing, "_is_protocol", False))
    return {dotted: signature_of(thing) if has_signature else ""} | _members(dotted, thing)


def own_bases(cls):
    roots = ("gridparley", "home_node", "protocol", "utility_node")
    return [base for base in cls.__mro__ if base.__module__.partition(".")[0] in roots]


def _members(dotted, cls, instance=None):
    names = set(getattr(cls, "model_fields", ())) | set(getattr(instance, "__dict__", ()))
    for base in own_bases(cls):
        names |= {*vars(base), *inspect.get_annotations(base), *_assigned_to_self(base)}
    found = {}
    for name in sorted(names):
        if name.startswith("_") or (issubclass(cls, BaseModel) and hasattr(BaseModel, name)):
            continue
        static = inspect.getattr_static(cls, name, None)
        is_called = inspect.isfunction(static) or isinstance(static, classmethod | staticmethod)
        found[f"{dotted}.{name}"] = (
            signature_of(getattr(cls, name), is_method=inspect.isfunction(static))
            if is_called
            else ""
        )
    return found


def _assigned_to_self(cls):
    initialiser = vars(cls).get("__init__")
    if not inspect.isfunction(initialiser) or dataclasses.is_dataclass(cls):
        return set()
    if initialiser.__module__ != cls.__module__:
        return set()
    return {
        node.attr
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(initialiser))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", "") == "self"
    }


def commands():
    """Each command, each of its flags, and its arguments by position."""
    found = {}
    for name, command in typer.main.get_command(build_app()).commands.items():
        found[name], position = OPTIONAL, 0
        declared = inspect.signature(command.callback).parameters
        for parameter in command.params:
            hint = declared[parameter.name].annotation
            if is_argument := parameter.param_type_name == "argument":
                position += 1
            words = [f"#{position}"] if is_argument else parameter.opts + parameter.secondary_opts
            for word in words:
                key = f"{name} {word}"
                found[key] = REQUIRED if parameter.required else _default(parameter.default)
                found[f"{key} (takes)"] = "nothing" if _is_flag(parameter) else "a value"
                found |= {f"{key} = {each}": OPTIONAL for each in _choices(hint)}
                if getattr(parameter, "multiple", False):
                    found[f"{key} (repeats)"] = OPTIONAL
                if parameter.envvar:
                    found[f"{key} (from ${parameter.envvar})"] = OPTIONAL
    found |= {f"study {name}": OPTIONAL for name in printed_json("study", "--json")["studies"]}
    return found


def _is_flag(parameter):
    return getattr(parameter, "is_flag", False)


def _choices(hint):
    if inspect.isclass(hint) and not typing.get_origin(hint) and issubclass(hint, enum.Enum):
        return [each.value for each in hint]
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [word for each in typing.get_args(hint) for word in _choices(each)]


def _default(value):
    value = str(value) if isinstance(value, Path) else _plain(value)
    return OPTIONAL if value is ... or value is None else f"default {value!r}"


def printed_json(*words):
    done = CliRunner().invoke(build_app(words[:1]), list(map(str, words)), catch_exceptions=False)
    return json.loads(done.stdout)


def messages():
    """Each field of each message, with its JSON types and its words, from `gridparley schema`."""
    found = {}
    for kind, schema in printed_json("schema").items():
        found[kind] = OPTIONAL
        found |= _schema_fields(kind, schema, schema.get("$defs", {}))
    return found


def _schema_fields(path, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    words = schema.get("enum", [schema["const"]] if "const" in schema else [])
    found = {f"{path} = {word}": OPTIONAL for word in words}
    if "type" in schema:
        found[f"{path} ({schema['type']})"] = OPTIONAL
    for choice in schema.get("anyOf", []):
        found |= _schema_fields(path, choice, definitions)
    if "items" in schema:
        found |= _schema_fields(f"{path}[]", schema["items"], definitions)
    for name, field in schema.get("properties", {}).items():
        is_required = name in schema.get("required", [])
        found[f"{path}.{name}"] = REQUIRED if is_required else _default(field.get("default"))
        found |= _schema_fields(f"{path}.{name}", field, definitions)
    return found


def topics():
    from protocol.topics import HOME_WRITES, Topics

    found = {}
    for tree in (Topics(), Topics("PREFIX", "GROUP")):
        found |= {getattr(tree, name): name for name in ("broadcast", "demand", "status")}
        found |= {tree.home("ID", leaf): "from a member" for leaf in HOME_WRITES}
        found[tree.home("ID", "inbox")] = "to a member"
    return found


def scenario_keys():
    from gridparley.mechanism import find_mechanism

    found = _keys("scenario", type(street().tables))
    for kind, table in DEVICES.items():
        found |= _keys(f"device[{kind}]", type(street({"kind": kind} | table).homes[0].devices[0]))
    for name in MECHANISMS:
        found |= _keys(f"mechanism[{name}]", find_mechanism(name).pricing.Options)
    daily = find_mechanism("optar").pricing.variant({"mode": "daily"})
    return found | _keys("mechanism[optar daily]", daily.Options)


def service_keys():
    return _keys("home", service_model("home")) | _keys("utility", service_model("utility"))


def service_model(role):
    """The class of a service's configuration file, found by its keys wherever it is defined."""
    marks = {"state_dir", {"home": "local_broker", "utility": "schedule"}[role]}
    root = Path(gp.__file__).parents[1]
    for path in sorted((root / "gridparley").rglob("*.py")):
        if "state_dir" in path.read_text("utf-8"):
            module = importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts))
            for each in vars(module).values():
                if _is_model(each) and marks <= each.model_fields.keys():
                    return each
    raise AssertionError(f"no pydantic model in gridparley has the keys {sorted(marks)}")


def _is_model(hint):
    return inspect.isclass(hint) and not typing.get_origin(hint) and issubclass(hint, BaseModel)


def _keys(path, model):
    found = {path: OPTIONAL}
    for name, field in model.model_fields.items():
        key = f"{path}.{field.alias or name}"
        found |= _within(key, field.annotation)
        found[key] = REQUIRED if field.is_required() else _default(field.default)
    return found


def _within(key, hint):
    """The words that a key accepts, or the keys of its table, which may differ by `kind`."""
    if typing.get_origin(hint) is typing.Literal:
        return {f"{key} = {word}": OPTIONAL for word in typing.get_args(hint)}
    if inspect.isclass(hint) and not typing.get_origin(hint) and issubclass(hint, enum.Enum):
        return {f"{key} = {each.value}": OPTIONAL for each in hint}
    if _is_model(hint):
        field = hint.model_fields.get("kind")
        kinds = [word for word in typing.get_args(field and field.annotation) if type(word) is str]
        tables = [_keys(f"{key}[{kind}]", hint) for kind in kinds] or [_keys(key, hint)]
    else:
        tables = [_within(key, each) for each in typing.get_args(hint)]
    return {name: value for table in tables for name, value in table.items()}


# The parts of the snapshot that share one form: "required", "optional" or a value, by key.
KEYED = {
    "commands": commands,
    "messages": messages,
    "topics": topics,
    "scenario_keys": scenario_keys,
    "service_keys": service_keys,
}
