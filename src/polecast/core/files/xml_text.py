"""XML in any encoding that editors save, where the parser itself knows only a few."""

import codecs
import contextlib
import re
from pathlib import Path

from polecast.core.files.text import guess_encoding, warn_of_guess

_DECLARATION = r"""\A\s*<\?xml[^>]*?\bencoding\s*=\s*["']([\w.:-]+)["']"""
_DECLARED_WITHIN_BYTES = 1024
# Files that declare the first of these usually hold characters of the second, which extends it.
_SUPERSETS = {"gb2312": "gb18030", "gbk": "gb18030"}


def xml_encoding(data: bytes, path: Path) -> str:
    """Return the encoding of XML, or of its first lines. A warning says if that is a guess.

    Editors save a file in another encoding and leave its declaration as it was. So the declaration
    counts only if the bytes fit it, and if they are not plainly Unicode.
    """
    guess = guess_encoding(data)
    if guess.startswith("utf"):
        return guess
    if declared := re.match(_DECLARATION.encode(), data[:_DECLARED_WITHIN_BYTES]):
        with contextlib.suppress(LookupError, ValueError):
            name = codecs.lookup(declared[1].decode()).name
            encoding = _SUPERSETS.get(name, name)
            if data.decode(encoding).lstrip().startswith("<"):
                return encoding
    if data.lstrip().startswith((b"<", b"{")):  # anything else is about to be refused
        warn_of_guess(path, guess)
    return guess


def as_utf8(data: bytes, path: Path) -> bytes:
    """Return XML or JSON in UTF-8. What is not text stays as it is, for the parser to refuse."""
    try:
        text = data.decode(xml_encoding(data, path))
    except UnicodeDecodeError:
        return data
    declared = re.match(_DECLARATION, text[:_DECLARED_WITHIN_BYTES])
    if declared and declared[1].lower() != "utf-8":
        text = text[: declared.start(1)] + "UTF-8" + text[declared.end(1) :]
    return text.encode()
