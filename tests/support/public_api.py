"""The public names and their signatures, as plain data."""

import inspect
from importlib import import_module

import wmlmc

ELSEWHERE = {
    "wmlmc.multilevel.hierarchy": ("Hierarchy", "Task", "Output"),
    "wmlmc.problems": ("Zakai", "Kuramoto"),
    "wmlmc.problems.paper": ("CASES", "PaperCase"),
}


def parameters(function):
    """Each as "name kind default"."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return []
    return [
        f"{each.name} {each.kind.name} {'' if each.default is each.empty else repr(each.default)}"
        for each in signature.parameters.values()
    ]


def surface():
    found = {}
    for module, names in {"wmlmc": wmlmc.__all__, **ELSEWHERE}.items():
        for name in names:
            value = getattr(import_module(module), name)
            found[f"{module}.{name}"] = parameters(value)
            # The methods of a model or a payoff were never in the manual.
            if (
                inspect.isclass(value)
                and not hasattr(value, "dynamics")
                and "payoff" not in str(value.__mro__)
                and not issubclass(value, BaseException)
            ):
                for member, attribute in inspect.getmembers(value):
                    if not member.startswith("_"):
                        found[f"{module}.{name}.{member}"] = parameters(attribute)
    return found
