"""The API reference is current, and the docstrings behind it are complete."""

import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import polecast
from polecast import PolecastError

api = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_api.py")))
CLASSES = [name for name in polecast.__all__ if name[0].isupper() and name != "CLASSES"]
FUNCTIONS = [name for name in polecast.__all__ if name[0].islower()]


def raised_by(function, seen):
    """The errors that a function raises itself, or through the functions that it calls by name."""
    function = inspect.unwrap(function)
    if function in seen:
        return set()
    seen.add(function)
    source = inspect.getsource(function)
    errors = set(re.findall(r"^ +raise (PolecastError)\(", source, re.M))
    for name in function.__code__.co_names:
        called = function.__globals__.get(name)
        if inspect.isfunction(called) and called.__module__.startswith("polecast."):
            errors |= raised_by(called, seen)
    return errors


def gaps(function):
    """What a function's docstring lacks."""
    docstring = api.parse(function.__doc__)
    described = {name for name, text in docstring.entries("Args").items() if text}
    arguments = {parameter.name for parameter in api.parameters(function)}
    found = [] if docstring.prose else ["summary"]
    found += [f"argument {name}" for name in sorted(arguments - described)]
    found += [f"unknown argument {name}" for name in sorted(described - arguments)]
    has_result = inspect.signature(function).return_annotation not in (None, "None")
    if has_result and not (docstring.sections.get("Returns") or docstring.sections.get("Yields")):
        found.append("result")
    errors = {name for name, text in docstring.entries("Raises").items() if text}
    return found + [f"error {name}" for name in sorted(raised_by(function, set()) - errors)]


def test_gaps_are_found():
    def incomplete(height_m, pitch_deg) -> float:
        """Do something.

        Args:
            height_m: The height,
                note: on two lines.
            yaw_deg: It is no argument.
        """
        raise PolecastError("no")

    assert api.parse(incomplete.__doc__).entries("Args") == {
        "height_m": "The height, note: on two lines.",
        "yaw_deg": "It is no argument.",
    }
    assert gaps(incomplete) == [
        "argument pitch_deg",
        "unknown argument yaw_deg",
        "result",
        "error PolecastError",
    ]


def test_the_page_is_current():
    is_current = api.PAGE.read_text(encoding="utf-8") == api.render()
    assert is_current, "docs/api.md is out of date. Run `make api`."


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_documented(name):
    assert gaps(getattr(polecast, name)) == []


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_is_documented(name):
    cls = getattr(polecast, name)
    docstring = api.class_docstring(cls)
    # A dataclass without a docstring gets its signature as one.
    found = [] if docstring.prose and not docstring.prose.startswith(f"{name}(") else ["summary"]
    found += [f"attribute {member}" for member, text in api.attributes(cls).items() if not text]
    if api.has_public_constructor(name):
        described = docstring.entries("Attributes") | docstring.entries("Args")
        found += [f"argument {p.name}" for p in api.parameters(cls) if not described.get(p.name)]
    for member, method in api.methods(cls).items():
        found += [f"{member}: {gap}" for gap in gaps(method)]
    assert found == []
