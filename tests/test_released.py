"""Every public name and call of every release still works."""

import importlib
import inspect
import json

import attrs
import pytest

from tests.reference import ROOT
from tests.released import arguments

RELEASES = sorted((ROOT / "tests/saved").glob("interface_*.json"))
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def breaks(old, new):
    """Old arguments that cannot be passed as before, and new required ones."""
    now = {
        name: (place, kind, optional)
        for place, (name, kind, optional) in enumerate(new)
    }
    broken = []
    for place, (name, kind, optional) in enumerate(old):
        if name not in now:
            broken.append(name)
            continue
        new_place, new_kind, still_optional = now.pop(name)
        has_moved = kind in POSITIONAL and new_place != place
        if (
            has_moved
            or new_kind not in (kind, "POSITIONAL_OR_KEYWORD")
            or optional > still_optional
        ):
            broken.append(name)
    return broken + [
        n
        for n, (_, kind, optional) in now.items()
        if not optional and "VAR" not in kind
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_signatures(release):
    problems = []
    for path, members in json.loads(release.read_text()).items():
        module, _, name = path.rpartition(".")
        value = getattr(importlib.import_module(module), name)
        fields = (
            attrs.fields_dict(value)
            if inspect.isclass(value) and attrs.has(value)
            else {}
        )
        for member, old in members.items():
            if member != "()" and not hasattr(value, member) and member not in fields:
                problems.append((path, member))
            elif old and not any(argument[0].startswith("_") for argument in old):
                function = (
                    value if member == "()" else inspect.getattr_static(value, member)
                )
                problems += [
                    (path, member, n) for n in breaks(old, arguments(function))
                ]
    assert problems == []


def test_that_check_sees_a_break():
    old = arguments(lambda a, b=1, *, c=2: None)
    assert breaks(old, arguments(lambda a, b=1, d=0, c=2: None)) == []
    assert breaks(old, arguments(lambda b, a, *, e: None)) == ["a", "b", "c", "e"]
