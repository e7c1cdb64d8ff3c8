"""What a notebook shows: bars for a result, and progress for long work."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ._plot import FALL, LEVEL, RISE, Chart, ends, parts

Tick = Callable[[str, int, int], None]

_QUIET_SECONDS = 0.5
_CELL = "padding:1px 8px;border:0;background:none;white-space:nowrap"


def _bar(line: dict[str, Any], low: float, high: float) -> str:
    def part(start: float, end: float, opacity: float) -> str:
        left, width = (
            100 * length / (high - low) for length in (min(start, end) - low, abs(end - start))
        )
        colour = LEVEL if line["mark"] != "player" else RISE if end >= start else FALL
        size = f"margin-left:{left:.2f}%;width:{width:.2f}%;min-width:2px"
        size += f";height:{1 / len(parts(line))}em"
        return (
            f'<div class="shapql-bar" style="{size};background:{colour};opacity:{opacity}"></div>'
        )

    return "".join(
        part(*span, opacity) for span, opacity in zip(parts(line), (1, 0.5), strict=False)
    )


def _series(series: dict[str, Any]) -> str:
    """The metric over time, with the periods of each state shaded."""
    values, (low, high) = series["values"], series["range"]
    bands = "".join(
        f'<rect x="{at}" width="1" height="100" fill="{colour}" opacity=".3"/>'
        for places, colour in zip(series["states"], (LEVEL, FALL), strict=True)
        for at in places
    )
    heights = (
        (at, (high - value) / (high - low or 1))
        for at, value in enumerate(values)
        if value is not None
    )
    points = " ".join(f"{at + 0.5},{100 * height:.1f}" for at, height in heights)
    stroke = f'fill="none" stroke="{RISE}" vector-effect="non-scaling-stroke"'
    line = f'<polyline points="{points}" {stroke}/>'
    size = 'preserveAspectRatio="none" style="width:100%;max-width:50em;height:7em"'
    frame = f'viewBox="0 0 {len(values)} 100" {size}'
    periods, labels = series["periods"], series["labels"]
    caption = f"{periods[0]} to {periods[-1]}, between {labels[0]} and {labels[1]}"
    return f"<svg {frame}>{bands}{line}</svg>{notes([caption])}"


def bars(chart: Chart) -> str:
    low, high = ends(chart)
    rows = []
    for line in chart["lines"]:
        cells = [
            ("text-align:left", html.escape(line["name"])),
            ("width:18em;min-width:6em", _bar(line, low, high)),
            ("text-align:right", html.escape(line["figure"])),
            ("text-align:right", html.escape(line["share"])),
            ("text-align:left;opacity:.7", html.escape(line["contents"])),
        ]
        rows.append(
            "".join(f'<td style="{_CELL};{style}">{content}</td>' for style, content in cells)
        )
    body = "".join(f'<tr style="background:none">{row}</tr>' for row in rows)
    heading = f"<b>{html.escape(chart['title'])}</b> {html.escape(chart['about'])}"
    if chart["finding"]:
        heading = f"{heading}<br>" * bool(chart["title"]) + html.escape(chart["finding"])
    series = _series(chart["series"]) if chart["series"] else ""
    below = notes([*chart["remarks"], *([chart["doubt"]] if chart["doubt"] else [])])
    return f"<p>{heading}</p>{series}<table>{body}</table>{below}"


def notes(texts: list[str]) -> str:
    return "".join(f'<p style="opacity:.7">{html.escape(text)}</p>' for text in texts)


@contextlib.contextmanager
def progress() -> Iterator[Tick | None]:
    """In a notebook, shows a bar once the work has taken a while, and clears it at the end."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        yield None
        return
    show = sys.modules["IPython.display"].display
    start = shown = time.monotonic()
    handle = None

    def tick(phase: str, done: int, total: int) -> None:
        nonlocal handle, shown
        if time.monotonic() - shown < _QUIET_SECONDS:
            return
        shown = time.monotonic()
        bar = f'<progress value="{done}" max="{total}">' if total > 1 else "<progress>"
        content = {"text/html": f"{bar}</progress> {phase}, {shown - start:.0f} s"}
        if handle is None:
            handle = show(content, raw=True, display_id=True)
        else:
            handle.update(content, raw=True)

    try:
        yield tick
    finally:
        if handle is not None:
            handle.update({"text/html": ""}, raw=True)
