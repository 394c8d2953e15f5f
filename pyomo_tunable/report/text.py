"""Puts users' names and our numbers into text, HTML and spreadsheets without surprises."""

import html
import sys
import textwrap
from collections.abc import Collection, Sequence
from typing import Any, TextIO

LINE_WIDTH = 100
FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """``text`` on one line, with control characters spelt out as in a Python string."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def inert(cell: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text


def counted(count: int, noun: str, plural: str = "") -> str:
    """As in "1 input" and "2 inputs"."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def duration(seconds: float) -> str:
    """Seconds, or from a minute on h:mm:ss."""
    if seconds < 60:
        return f"{seconds:.2f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def paragraph(text: str, indent: str = "") -> str:
    """``text`` wrapped at spaces, so that names and paths stay whole."""
    return textwrap.fill(
        printable(text),
        LINE_WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def encodable(text: str, stream: TextIO | None = None) -> str:
    """``text`` with escapes for what ``stream``, by default the console, cannot encode."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def write(stream: TextIO, text: str) -> None:
    """Writes ``text`` as lines of its own, at once, whatever the stream's encoding."""
    stream.write(encodable(text, stream) + "\n")
    stream.flush()


def text_table(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """Columns aligned to the right, or to the left for the positions in ``left``."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[i]) if i in left else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in cells
    )


def html_table(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """The same table for a notebook. The first row is its head."""

    def html_row(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {"left" if i in left else "right"}">'
            f"{html.escape(printable(cell))}</{tag}>"
            for i, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(html_row(row, "td") for row in rows[1:])
    return f"<table><thead>{html_row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def html_paragraphs(texts: Sequence[str]) -> str:
    """Each text as a paragraph for a notebook."""
    return "".join(f"<p>{html.escape(printable(text))}</p>" for text in texts)
