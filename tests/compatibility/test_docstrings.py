"""Every public function, class and method has a docstring that names each of its parameters."""

import dataclasses
import enum
import inspect
import re
from functools import cached_property

import pytest

from gridparley import environment
from tests.compatibility import surface

MODULES = [surface.gp, environment, *surface.public_modules()]


def public_things(module):
    """The module's functions and classes, and each class's own methods and properties."""
    for name in getattr(module, "__all__", None) or surface.defined_names(module):
        thing = getattr(module, name)
        if inspect.isfunction(thing) or (inspect.isclass(thing) and surface.own_bases(thing)):
            yield name, thing
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            is_code = inspect.isfunction(member) or isinstance(
                member, property | cached_property | classmethod | staticmethod
            )
            if is_code and not key.startswith("_") and surface.own_bases(thing):
                yield f"{name}.{key}", getattr(thing, key)


def parameters_of(thing):
    if not callable(thing):
        return []
    if inspect.isclass(thing):
        if hasattr(thing, "model_fields"):
            return [name for name in inspect.get_annotations(thing) if name in thing.model_fields]
        if issubclass(thing, enum.Enum | Exception) or getattr(thing, "_is_protocol", False):
            return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def faults_of(thing):
    text = thing.__doc__ or ""
    # A dataclass without a docstring is given its signature as one.
    if not text or (dataclasses.is_dataclass(thing) and text.startswith(f"{thing.__name__}(")):
        return ["it has no docstring"]
    unnamed = [name for name in parameters_of(thing) if not re.search(rf"\b{name}\b", text)]
    return [f"its docstring does not name {name}" for name in unnamed]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_each_public_name_has_a_docstring_that_names_its_parameters(module):
    assert module.__doc__
    things = public_things(module)
    assert [f"{name}: {fault}" for name, thing in things for fault in faults_of(thing)] == []


def test_a_missing_docstring_and_a_missing_parameter_are_noticed():
    @dataclasses.dataclass
    class Bare:
        load_kw: float

    def cost(load_kw, price):
        """The cost of `load_kw` at these prices."""

    assert faults_of(Bare) == ["it has no docstring"]
    assert faults_of(cost) == ["its docstring does not name price"]
