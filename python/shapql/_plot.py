"""A chart, as the engine lays it out for the terminal and the report, drawn by matplotlib."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Chart = dict[str, Any]

RISE, FALL, LEVEL = "#2f7ed8", "#e0702d", "#8a8f98"
_LABEL_CHARACTERS = 48


def parts(line: dict[str, Any]) -> list[tuple[float, float]]:
    """A line's bar, or for a balanced group the bar of its rate and then that of its size."""
    if line["span"] is None:
        return []
    start, end = line["span"]
    return (
        [(start, line["effects"][0]), (line["effects"][0], end)]
        if line["effects"]
        else [(start, end)]
    )


def ends(chart: Chart) -> tuple[float, float]:
    """The range of the bars, which is never empty."""
    points = [end for line in chart["lines"] for part in parts(line) for end in part]
    low, high = min(points, default=0.0), max(points, default=0.0)
    return (low, high) if low < high else (low - 1, high + 1)


def _heading(chart: Chart) -> str:
    title = textwrap.shorten(chart["title"], 80, placeholder="…")
    return f"{title}\n{textwrap.fill(chart['finding'] or chart['about'], 76)}".strip()


def heights(chart: Chart) -> list[float]:
    """In inches: of the series, if there is one, and of the bars."""
    heading, bars = 0.2 * _heading(chart).count("\n"), 1.2 + 0.35 * len(chart["lines"])
    return [2 + heading, bars] if chart["series"] else [bars + heading]


def _draw_series(series: dict[str, Any], axes: "Axes") -> None:
    values, periods = series["values"], series["periods"]
    axes.plot(
        [float("nan") if value is None else value for value in values], color=RISE, linewidth=1
    )
    for places, colour in zip(series["states"], (LEVEL, FALL), strict=True):
        known = [values[at] for at in places if values[at] is not None]
        for at in places:
            axes.axvspan(at - 0.5, at + 0.5, color=colour, alpha=0.2, linewidth=0)
            if known:
                axes.hlines(sum(known) / len(known), at - 0.5, at + 0.5, colour, linewidth=3)
    ticks = sorted({round(part * (len(periods) - 1) / 3) for part in range(4)})
    axes.set_xticks(ticks, [periods[at] for at in ticks], parse_math=False)
    axes.set_yticks(series["range"], series["labels"])
    axes.spines[["top", "right"]].set_visible(False)


def draw(chart: Chart, measure: str, has_rows: bool, places: "list[Axes]") -> None:
    """Takes the axes that it needs from the front of `places`."""
    places[0].set_title(_heading(chart), loc="left", parse_math=False, fontsize="medium")
    if chart["series"]:
        _draw_series(chart["series"], places.pop(0))
    lines, axes = chart["lines"], places.pop(0)
    for place, line in enumerate(lines):
        start, end = line["span"] or (0.0, 0.0)
        if line["mark"] == "level":
            axes.plot([end, end], [place - 0.4, place + 0.4], color=LEVEL, linewidth=3)
        elif line["effects"]:
            for shift, alpha, (left, right) in zip((-0.2, 0.2), (1, 0.5), parts(line), strict=True):
                colour = RISE if right >= left else FALL
                axes.barh(place + shift, right - left, 0.4, left, color=colour, alpha=alpha)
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
    names = [
        f"{line['name']}  {line['contents']}"
        if has_rows and line["mark"] != "level"
        else line["name"]
        for line in lines
    ]
    names = [
        textwrap.fill(name, _LABEL_CHARACTERS, max_lines=2, placeholder=" …") for name in names
    ]
    axes.set_yticks(range(len(lines)), names, parse_math=False, fontsize="small")
    low, high = ends(chart)
    room = (high - low) / 20 + max((line["error"] for line in lines), default=0.0)
    axes.set_xlim(low - room, high + room + (high - low) / 6)
    axes.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    is_waterfall = any(line["mark"] == "level" for line in lines)
    legend = "upper bar: by rate; lower bar: by size" * any(line["effects"] for line in lines)
    below = [legend if is_waterfall else measure, *textwrap.wrap(chart["doubt"] or "", 70)]
    axes.set_xlabel("\n".join(below).strip(), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
