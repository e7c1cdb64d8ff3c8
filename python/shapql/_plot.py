"""A chart, as the engine lays it out for the terminal and the report, drawn by matplotlib."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Chart = dict[str, Any]

RISE, FALL, LEVEL = "#2f7ed8", "#e0702d", "#8a8f98"
_LABEL_CHARACTERS = 48


def ends(chart: Chart) -> tuple[float, float]:
    """The range of the bars, which is never empty."""
    points = [end for line in chart["lines"] for end in line["span"] or []]
    low, high = min(points, default=0.0), max(points, default=0.0)
    return (low, high) if low < high else (low - 1, high + 1)


def draw(chart: Chart, measure: str, has_rows: bool, axes: "Axes") -> None:
    lines = chart["lines"]
    for place, line in enumerate(lines):
        start, end = line["span"] or (0.0, 0.0)
        if line["mark"] == "level":
            axes.plot([end, end], [place - 0.4, place + 0.4], color=LEVEL, linewidth=3)
        elif line["span"]:
            colour = LEVEL if line["mark"] == "others" else RISE if end >= start else FALL
            axes.barh(place, end - start, left=start, color=colour, xerr=line["error"] or None)
        axes.annotate(
            line["figure"],
            (max(start, end + line["error"]), place),
            xytext=(4, 0),
            textcoords="offset points",
            va="center",
            parse_math=False,
        )
    # A row's id tells a reader less than its contents do.
    names = [f"{line['name']}  {line['contents']}" if has_rows else line["name"] for line in lines]
    names = [
        textwrap.fill(name, _LABEL_CHARACTERS, max_lines=2, placeholder=" …") for name in names
    ]
    axes.set_yticks(range(len(lines)), names, parse_math=False, fontsize="small")
    low, high = ends(chart)
    room = (high - low) / 20 + max((line["error"] for line in lines), default=0.0)
    axes.set_xlim(low - room, high + room + (high - low) / 6)
    axes.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    title = textwrap.shorten(chart["title"], 80, placeholder="…")
    axes.set_title(f"{title}\n{chart['about']}".strip(), loc="left", parse_math=False)
    is_waterfall = any(line["mark"] == "level" for line in lines)
    below = ["" if is_waterfall else measure, *textwrap.wrap(chart["doubt"] or "", 70)]
    axes.set_xlabel("\n".join(below).strip(), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
