"""Text, JSON and YAML files as editors and spreadsheets save them."""

import codecs
import contextlib
import functools
import io
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from polecast.core.errors import PolecastError

log = logging.getLogger(__name__)
MAX_NESTING = 64
MAX_YAML_NODES = 2_000_000
END_PADDING = "\0\x1a"  # what a power cut or DOS leaves at the end of a file
_HEAD_BYTES = 1 << 16

# UTF-32 goes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextlib.contextmanager
def _explain_read_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise PolecastError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise PolecastError(f"{path}: cannot be read: {error.strerror}.") from None


def read_bytes(path: Path) -> bytes:
    with _explain_read_errors(path):
        return path.read_bytes()


def read_text(path: Path) -> str:
    """The file's text with plain newlines, from UTF-8, -16 or -32, GBK or Windows-1252."""
    return decode_text(read_bytes(path), path)


def decode_text(data: bytes, path: Path) -> str:
    """Like `read_text`, for a file's bytes that the caller has read or unpacked."""
    try:
        text = data.decode(encoding := guess_encoding(data))
    except UnicodeDecodeError:
        text = "\0"
    _require_text(path, text)
    if not encoding.startswith("utf"):
        warn_of_guess(path, encoding)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(END_PADDING).lstrip("\ufeff")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Like `read_text`, as a stream. The start of the file decides the encoding."""
    with _explain_read_errors(path), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        with io.TextIOWrapper(
            file, guess_encoding(whole_characters(head)), errors="replace"
        ) as text:
            yield text


def read_head(path: Path) -> str:
    """Return the first lines of what `read_text` gives, without reading the rest."""
    with open_text(path) as file:
        text = file.read(_HEAD_BYTES)
    _require_text(path, text)
    return text.rstrip(END_PADDING).lstrip("\ufeff")


def _require_text(path: Path, text: str) -> None:
    if "\0" in text.rstrip("\0") or text == "\0":
        raise PolecastError(f"{path}: not text in a known encoding. Save it as UTF-8.")


@functools.lru_cache(maxsize=256)  # once for a file, however often it is read
def warn_of_guess(path: Path, encoding: str) -> None:
    log.warning("%s is read as %s. If names look wrong, save it as UTF-8.", path, encoding)


def whole_characters(head: bytes) -> bytes:
    """Return the start of a file up to the end of a line or a tag, where no character is cut."""
    return head[: max(head.rfind(b"\n"), head.rfind(b">")) + 1] or head


def guess_encoding(data: bytes) -> str:
    """Return the name of the codec that the bytes are most likely in."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with contextlib.suppress(UnicodeDecodeError):
        data.decode("utf-8")
        return "utf-8"
    # Chinese text has long runs of high bytes, where European text has lone ones.
    runs = re.findall(rb"[\x80-\xff]+", data)
    if 2 * sum(len(run) > 1 for run in runs) > len(runs):
        with contextlib.suppress(UnicodeDecodeError):
            data.decode("gb18030")
            return "gb18030"
    return "cp1252"


def read_json(path: Path) -> Any:
    try:
        data = json.loads(text := read_text(path))
        if text.count("[") + text.count("{") > MAX_NESTING and _depth(data) > MAX_NESTING:
            raise RecursionError
        return data
    except json.JSONDecodeError as error:
        raise PolecastError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise PolecastError(
            f"{path}: JSON may nest {MAX_NESTING} deep, with numbers of a usual length."
        ) from None


def _depth(node: Any) -> int:
    depth, level = 0, [node]
    while level := [parent for parent in level if isinstance(parent, dict | list)]:
        depth += 1
        level = [
            item
            for parent in level
            for item in (parent.values() if isinstance(parent, dict) else parent)
        ]
    return depth


def lower_keys(node: Any) -> Any:
    if isinstance(node, dict):
        return {str(key).lower(): lower_keys(value) for key, value in node.items()}
    return [lower_keys(item) for item in node] if isinstance(node, list) else node


class _Loader(yaml.SafeLoader):
    """A safe loader that refuses repeated keys, where plain YAML keeps the last in silence."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"'{key.value}' is given twice; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _number(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> Any:
    # YAML 1.1 reads `045` as octal 37 and `1:30` as 90. People mean neither.
    if ":" in node.value:
        return node.value
    return (
        int(node.value)
        if re.fullmatch(r"[-+]?\d+", node.value)
        else loader.construct_yaml_int(node)
    )


_Loader.add_constructor("tag:yaml.org,2002:int", _number)


def parse_yaml(text: str, source: object) -> Any:
    """Plain data from YAML. `source` names the text in errors."""
    text = text.replace("\xa0", " ")  # as pasted from a web page
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fix = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise PolecastError(f"{source}{line}: not valid YAML: {error.problem}.{fix}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise PolecastError(f"{source}: not valid YAML: {error}") from None


def _check_size(text: str, source: object, loader: Any = _Loader) -> None:
    """Refuse deep nesting, and aliases that multiply, before either is built."""
    nodes = 0
    open_nodes: list[tuple[str | None, int]] = []
    anchored: dict[str | None, int] = {}
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, nodes))
            anchored[event.anchor] = MAX_YAML_NODES  # a node that holds itself never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            anchored[anchor] = nodes - before
        nodes += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_nodes) > MAX_NESTING or nodes > MAX_YAML_NODES:
            raise PolecastError(
                f"{source}: YAML may nest {MAX_NESTING} deep and hold {MAX_YAML_NODES:,} values. "
                "Move long trajectories into a CSV file."
            )


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path), path)


class _NumpyLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads the numpy values that `yaml.dump` writes as data, and calls nothing that they name."""


def _numpy_value(loader: Any, name: str, node: Any) -> Any:
    import numpy as np

    if not isinstance(node, yaml.MappingNode):
        parts = (
            loader.construct_sequence(node, deep=True)
            if isinstance(node, yaml.SequenceNode)
            else []
        )
        return (
            np.frombuffer(parts[1], parts[0])[0].item()
            if name.endswith("multiarray.scalar")
            else parts
        )
    fields = loader.construct_mapping(node, deep=True)
    if name.endswith("numpy.dtype") and re.fullmatch(r"[fiu][1248]", fields["args"][0]):
        return fields["args"][0]
    _, shape, kind, is_fortran, data = fields["state"]
    return np.frombuffer(data, kind).reshape(shape, order="F" if is_fortran else "C").tolist()


_NumpyLoader.add_multi_constructor("tag:yaml.org,2002:python/", _numpy_value)


def read_numpy_yaml(path: Path) -> Any:
    """Read YAML that may hold numpy values. A malformed value raises `ValueError` or a similar
    error.
    """
    text = read_text(path)
    try:
        _check_size(text, path, _NumpyLoader)
        return yaml.load(text, _NumpyLoader)
    except yaml.YAMLError as error:
        raise PolecastError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
