"""OPV2V's YAML, with the text that `yaml.safe_dump` gives but at a small share of its cost."""

from typing import Any

_WIDTH = 80  # PyYAML breaks a list after the first item that ends beyond this column


def yaml_text(data: dict[Any, Any], indent: str = "") -> str:
    """Write nested mappings of floats, plain words, lists of floats and matrices.

    Each mapping must be empty or hold a list or a mapping, as PyYAML puts any other on one line.
    """
    lines = []
    for key in sorted(data):
        start, value = f"{indent}{key}:", data[key]
        if isinstance(value, dict):
            lines.append(
                f"{start}\n{yaml_text(value, indent + '  ')}" if value else f"{start} {{}}\n"
            )
        elif not isinstance(value, list):
            lines.append(f"{start} {value if isinstance(value, str) else _number(value)}\n")
        elif isinstance(value[0], list):
            lines += [f"{start}\n", *(_list(f"{indent}-", row, indent) for row in value)]
        else:
            lines.append(_list(start, value, indent))
    return "".join(lines)


def _list(start: str, values: list[float], indent: str) -> str:
    text = repr(values)[1:-1]
    if "e" in text or "n" in text:
        text = ", ".join(map(_number, values))
    if len(start) + 2 + text.rfind(" ") <= _WIDTH:
        return f"{start} [{text}]\n"
    first, *others = text.split(" ")
    lines = [f"{start} [{first}"]
    for item in others:
        if len(lines[-1]) > _WIDTH:
            lines.append(f"{indent} ")
        lines[-1] += f" {item}"
    return "\n".join(lines) + "]\n"


def _number(value: float) -> str:
    text = repr(value)
    if "n" in text:
        return text.replace("nan", ".nan").replace("inf", ".inf")
    return text if "." in text else text.replace("e", ".0e")
