"""Builds self-contained HTML reports and the figures in them."""

import base64
import contextlib
import html
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
p, li { max-width: 52rem; } img { max-width: 100%; height: auto; }
.answer { background: #eef5ff; border-left: 5px solid #2563b0; padding: .3rem 1.1rem; }
.answer p:first-child { font-size: 1.2rem; font-weight: 600; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #d5dbe3; text-align: right; }
td { white-space: nowrap; } th:first-child, td:first-child { text-align: left; }
.heat { display: inline-block; vertical-align: top; margin: 0 1.5rem 1.2rem 0; max-width: 100%; }
.heat caption { font-weight: 600; font-size: .95rem; text-align: left; }
.heat th, .heat td { border: 0; padding: .1rem .45rem; font-size: .8rem; text-align: center; }
.heat th { font-weight: 400; } .heat .marked { outline: 3px solid #e11; outline-offset: -3px; }
"""


class Page:
    """An HTML page that is built part by part. All text that it is given is escaped."""

    def __init__(self, title: str) -> None:
        title = html.escape(title)
        self._parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{title}</title>'
            f"<style>{_STYLE}</style><h1>{title}</h1>"
        ]

    def answer(self, sentences: Iterable[str]) -> None:
        """Add the report's conclusion as a highlighted block."""
        self._parts.append(f'<div class="answer">{_each("p", sentences)}</div>')

    def section(self, heading: str, *paragraphs: str) -> None:
        self._parts.append(_each("h2", [heading]) + _each("p", paragraphs))

    def text(self, paragraph: str) -> None:
        self._parts.append(_each("p", [paragraph]))

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        body = "".join(f"<tr>{_each('td', row)}</tr>" for row in rows)
        self._parts.append(
            f'<div class="scroll"><table><tr>{_each("th", headings)}</tr>{body}</table></div>'
        )

    def heat_map(
        self,
        title: str,
        rows: Sequence[str],
        columns: Sequence[str],
        values: np.ndarray,
        most: float,
        marked: tuple[int, int] | None,
    ) -> None:
        """A table of (rows, columns) numbers, brighter toward `most`. NaN leaves a cell blank."""
        from matplotlib import colormaps

        colours = colormaps["viridis"](values / max(most, 1e-9), bytes=True).astype(int)
        lines = [_each("caption", [title]) + f"<tr>{_each('th', ['', *columns])}</tr>"]
        for r, label in enumerate(rows):
            cells = []
            for c, (value, (red, green, blue, _)) in enumerate(
                zip(values[r], colours[r], strict=True)
            ):
                ink = "#000" if green > 140 else "#fff"
                style = f"background:rgb({red},{green},{blue});color:{ink}"
                mark = ' class="marked"' * ((r, c) == marked)
                cell = f'<td style="{style}"{mark}>{value:.{0 if most >= 20 else 1}f}</td>'
                cells.append("<td></td>" if np.isnan(value) else cell)
            lines.append(f"<tr>{_each('th', [label])}{''.join(cells)}</tr>")
        self._parts.append(f'<div class="heat scroll"><table>{"".join(lines)}</table></div>')

    def picture(self, picture: Any, description: str) -> None:
        """Embed a Pillow image or a matplotlib figure."""
        data = base64.b64encode(png_bytes(picture)).decode()
        self._parts.append(
            f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
        )

    def animation(self, webp: bytes, description: str) -> None:
        data = base64.b64encode(webp).decode()
        self._parts.append(
            f'<img alt="{html.escape(description)}" src="data:image/webp;base64,{data}">'
        )

    def html(self) -> bytes:
        return ("\n".join(self._parts) + "\n</html>\n").encode()


def _each(tag: str, texts: Iterable[object]) -> str:
    return "".join(f"<{tag}>{html.escape(str(text))}</{tag}>" for text in texts)


def png_bytes(picture: Any) -> bytes:
    """Encode a Pillow image or a matplotlib figure as PNG."""
    file = io.BytesIO()
    if isinstance(picture, Image.Image):
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(file, "PNG")
    else:
        picture.savefig(file, format="png", dpi=100, bbox_inches="tight")
    return file.getvalue()


def panels(count: int, columns: int, width_in: float, height_in: float) -> tuple[Any, list[Any]]:
    """A figure with `count` axes of this size each. It needs no display."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((width_in * columns, height_in * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


@contextlib.contextmanager
def plain_text_plots() -> Iterator[None]:
    """Set the report's font sizes, and stop matplotlib from reading `$` as mathematics."""
    import matplotlib

    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9, "axes.titlesize": 10}):
        yield
