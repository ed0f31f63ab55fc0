"""A call that a release accepted is still accepted. Never regenerate a release's file."""

import inspect
import json
import typing
from pathlib import Path

import pytest
from public_api import surface

import wmlmc

RELEASED = json.loads((Path(__file__).parent / "data" / "v0.1-api.json").read_text())


def test_every_released_name_and_parameter_is_still_there():
    today = surface()
    assert not RELEASED.keys() - today.keys()
    for name, released in RELEASED.items():
        named = [each for each in released if "VAR_KEYWORD" not in each]
        positional = [each for each in named if "KEYWORD_ONLY" not in each]
        assert today[name][: len(positional)] == positional, name
        assert set(named) <= set(today[name]), name
        required = [each for each in today[name] if each.endswith(" ") and "VAR_" not in each]
        assert set(required) <= set(named), name


def options(function):
    found = inspect.signature(function).parameters.values()
    return {each.name: each for each in found if each.kind is each.KEYWORD_ONLY}


def test_the_one_call_forms_show_the_options_that_they_pass_on():
    running = options(wmlmc.Estimator) | options(wmlmc.Estimator.run)
    assert options(wmlmc.estimate) == running
    assert options(wmlmc.price) == running | options(wmlmc.PathHierarchy)


@pytest.mark.parametrize("function", [wmlmc.price, wmlmc.estimate, wmlmc.Estimator.__init__])
def test_every_option_has_a_type(function):
    hints = typing.get_type_hints(function)
    assert all(hints[name] is not typing.Any for name in options(function))
