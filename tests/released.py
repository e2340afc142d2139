"""Lists the public interface. Run it at each release, to record what must keep working.

python -m tests.released > tests/saved/interface_<version>.json
"""

import importlib
import inspect
import json

import attrs

MODULES = "bases", "noise", "model", "prior", "likelihood", "gaussian", "orbits", "plot"


def arguments(function):
    """The name and kind of each argument, and whether it may be left out."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[a.name, a.kind.name, a.default is not a.empty] for a in listed]


def describe(value):
    if not inspect.isclass(value):
        return {"()": arguments(value)} if callable(value) else {}
    members = {"()": arguments(value)}
    fields = [field.name for field in attrs.fields(value)] if attrs.has(value) else []
    for name in {*dir(value), *fields}:
        member = inspect.getattr_static(value, name, None)
        if not name.startswith("_") and not inspect.ismethoddescriptor(member):
            members[name] = arguments(member) if inspect.isfunction(member) else []
    return members


def interface():
    package = importlib.import_module("linmarg")
    found = {
        f"linmarg.{name}": describe(getattr(package, name)) for name in package.__all__
    }
    for module in (importlib.import_module(f"linmarg.{name}") for name in MODULES):
        for name in getattr(module, "__all__", package.__all__):
            home = getattr(getattr(module, name, None), "__module__", "")
            if home.startswith(module.__name__):
                is_listed = f"linmarg.{name}" in found
                found[f"{module.__name__}.{name}"] = (
                    {} if is_listed else describe(getattr(module, name))
                )
    return found


if __name__ == "__main__":
    entries = sorted(interface().items())
    print(
        "{\n"
        + ",\n".join(f'"{k}": {json.dumps(v, sort_keys=True)}' for k, v in entries)
        + "\n}"
    )
