"""Write docs/api.md from the Google-style docstrings of the public API.

The page lists the names in `polecast.__all__`, and those members of classes that
tests/release/public.txt pins. Run it with `make api`.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polecast

PAGE = Path(__file__).with_name("api.md")
PINNED = (PAGE.parents[1] / "tests/release/public.txt").read_text(encoding="utf-8").splitlines()
_HEADING = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n((?:(?: +.*)?(?:\n|\Z))*)", re.M)
_ENTRY = re.compile(r"^\**([\w.]+)(?: \(.*?\))?:(.*(?:\n+ .*)*)", re.M)
_INTRODUCTION = """# API reference

`make api` writes this page from the docstrings, so make your changes there. Every name is imported
from `polecast`. [Conventions](conventions.md) gives the axes and units, and says what is public."""


@dataclass(frozen=True)
class Docstring:
    """A docstring's prose, and the text of each of its sections by heading."""

    prose: str
    sections: dict[str, str]

    def entries(self, heading: str) -> dict[str, str]:
        """The `name: description` entries of a section, each joined into one line."""
        entries: dict[str, str] = {}
        for name, text in _ENTRY.findall(self.sections.get(heading, "")):
            entries[name] = " ".join([*entries.get(name, "").split(), *text.split()])
        return entries


def parse(text: str | None) -> Docstring:
    text = inspect.cleandoc(text or "")
    sections = {name: textwrap.dedent(body).strip() for name, body in _HEADING.findall(text)}
    return Docstring(_HEADING.sub("", text).strip(), sections)


def class_docstring(cls: type) -> Docstring:
    """The docstring of a class, with the sections of its constructor's docstring."""
    docstring = parse(cls.__doc__)
    constructor = parse(vars(cls)["__init__"].__doc__ if "__init__" in vars(cls) else None)
    return Docstring(docstring.prose, constructor.sections | docstring.sections)


def public_members(class_name: str) -> list[str]:
    matches = (re.fullmatch(rf"{class_name}\.(\w+)", line) for line in PINNED)
    return sorted(match[1] for match in matches if match)


def has_public_constructor(class_name: str) -> bool:
    return any(line.startswith(f"{class_name}(") for line in PINNED)


def methods(cls: type) -> dict[str, Callable[..., Any]]:
    members = {name: getattr(cls, name, None) for name in public_members(cls.__name__)}
    return {
        name: member
        for name, member in members.items()
        if inspect.isfunction(member) or inspect.ismethod(member)
    }


def attributes(cls: type) -> dict[str, str]:
    """The description of each public field and property, which is empty where there is none."""
    docstring = class_docstring(cls)
    described = docstring.entries("Args") | docstring.entries("Attributes")
    for name, member in vars(cls).items():
        if inspect.ismemberdescriptor(member) or not hasattr(member, "__get__"):
            continue
        described.setdefault(name, " ".join(parse(member.__doc__).prose.split()))
    names = [name for name in public_members(cls.__name__) if name not in methods(cls)]
    return {name: described.get(name, "") for name in names}


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def _signature(name: str, function: Callable[..., Any]) -> str:
    """The call with its defaults. Types are left out, because many are internal aliases."""
    parts: list[str] = []
    for parameter in parameters(function):
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = getattr(parameter.default, "__name__", repr(parameter.default))
        is_required = parameter.default is parameter.empty
        parts.append(parameter.name if is_required else f"{parameter.name}={default}")
    call = textwrap.fill(f"{name}({', '.join(parts)})", 96, subsequent_indent="    ")
    return f"```text\n{call}\n```"


def _listing(title: str, entries: dict[str, str]) -> list[str]:
    rows = "\n".join(f"- `{name}`: {text}".rstrip() for name, text in entries.items())
    return [f"**{title}**", rows] if entries else []


def _function(name: str, function: Callable[..., Any], docstring: Docstring) -> list[str]:
    blocks = [_signature(name, function), docstring.prose]
    blocks += _listing("Arguments", docstring.entries("Args"))
    for heading in ("Returns", "Yields"):
        if heading in docstring.sections:
            text = re.sub(r"\n +", "\n", docstring.sections[heading])
            blocks += [f"**{heading}**", text]
    return blocks + _listing("Raises", docstring.entries("Raises"))


def _class(name: str, cls: type) -> list[str]:
    docstring = class_docstring(cls)
    blocks = _function(name, cls, docstring) if has_public_constructor(name) else [docstring.prose]
    blocks += _listing("Attributes", attributes(cls))
    for member, method in methods(cls).items():
        blocks.append(f"### {name}.{member}")
        blocks += _function(f"{name}.{member}", method, parse(method.__doc__))
    return blocks


def _internal_members() -> set[str]:
    """The names that the manual would make public by showing them in backticks."""
    classes = [c for name in polecast.__all__ if inspect.isclass(c := getattr(polecast, name))]
    return {
        member
        for cls in classes
        if cls not in (polecast.Scenario, polecast.PolecastError)
        for member in {*inspect.get_annotations(cls), *vars(cls)}
        if member not in public_members(cls.__name__)
    }


def render() -> str:
    names = sorted(polecast.__all__, key=str.lower)
    index = ", ".join(f"[{name}](#{name.lower()})" for name in names)
    blocks = [_INTRODUCTION, textwrap.fill(index, 100)]
    for name in names:
        item = getattr(polecast, name)
        blocks.append(f"## {name}")
        if inspect.isclass(item):
            blocks += _class(name, item)
        elif callable(item):
            blocks += _function(name, item, parse(item.__doc__))
        else:
            blocks.append(f"This constant is `{item!r}`.")
    page = "\n\n".join(filter(None, blocks)) + "\n"
    # An argument may share its name with an internal member, so it is set in italics.
    internal = _internal_members()
    return re.sub(
        r"`(\w+)(\([^`]*)?`",
        lambda span: f"*{span[0][1:-1]}*" if span[1] in internal else span[0],
        page,
    )


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8", newline="\n")
