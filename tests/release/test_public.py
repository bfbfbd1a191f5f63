"""The public surface. To pin additions: `python tests/release/test_public.py >> public.txt`."""

import inspect
import re
from pathlib import Path

import typer

import polecast
from polecast.cli import app

PINNED = Path(__file__).with_name("public.txt")
MANUAL = "".join(path.read_text() for path in (Path(__file__).parents[2] / "docs").glob("*.md"))


def parameters(name, function):
    """Position matters only where a caller can use it."""
    for k, one in enumerate(
        p for p in inspect.signature(function).parameters.values() if p.name != "self"
    ):
        place = "keyword" if one.kind is one.KEYWORD_ONLY else f"position {k}"
        default = getattr(one.default, "__name__", repr(one.default))
        yield f"{name}({one.name}) {place} " + (
            "required" if one.default is one.empty else f"= {default}"
        )


def surface():
    for name in polecast.__all__:
        yield name
        thing = getattr(polecast, name)
        if inspect.isfunction(thing) or name in ("Link", "TorchDataset"):
            yield from parameters(name, thing)
        if inspect.isclass(thing) and name not in ("Scenario", "PolecastError"):
            fields = inspect.get_annotations(thing)
            for member in sorted({*fields, *vars(thing)}):
                if re.search(rf"`{member}[`(]", MANUAL) and not member.startswith("_"):
                    yield f"{name}.{member}"
                    if inspect.isroutine(method := getattr(thing, member, None)):
                        yield from parameters(f"{name}.{member}", method)
    for name, command in typer.main.get_command(app).commands.items():
        for k, one in enumerate(command.params):
            for flag in (
                one.opts + one.secondary_opts if one.opts[0][0] == "-" else [f"argument {k}"]
            ):
                yield f"polecast {name} {flag} " + (
                    "required" if one.required else f"= {one.default}"
                )


def test_nothing_public_has_changed_or_gone():
    assert set(PINNED.read_text().splitlines()) - set(surface()) == set()


def test_all_that_is_public_is_pinned():
    assert set(surface()) - set(PINNED.read_text().splitlines()) == set()


if __name__ == "__main__":
    known = set(PINNED.read_text().splitlines())
    print(*(line for line in surface() if line not in known), sep="\n")
