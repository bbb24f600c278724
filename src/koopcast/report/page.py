"""The page around a report, and its small pieces of HTML. All text is escaped here."""

import json
import math
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from importlib.util import find_spec
from pathlib import Path

from koopcast.report.charts import Chart
from koopcast.runtime.files import write_text
from koopcast.version import __version__


class Html(str):
    """Text that is already markup, and must not be escaped again."""


def _as_html(content: object) -> Html:
    return content if isinstance(content, Html) else Html(escape(str(content)))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An HTML element. Children are escaped unless they are `Html`. Write `class_` for the attribute `class`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>{''.join(map(_as_html, children))}</{name}>")


def section(heading: str, *children: object) -> Html:
    return tag("section", tag("h2", heading), *children)


def remark(text: str) -> Html:
    return tag("p", text, class_="remark")


def warning(text: str) -> Html:
    return tag("p", text, class_="warning")


def alarm(heading: str, causes: Iterable[str]) -> Html:
    return tag("div", tag("strong", heading), tag("ul", *(tag("li", cause) for cause in causes)), class_="alarm")


def data_notes(notes: Iterable[str]) -> Html:
    return section("What was assumed about the data?", tag("ul", *(tag("li", note) for note in notes)))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="table")


def chart(figure: Chart) -> Html:
    return tag("div", json_script(figure), class_="chart")


def json_script(content: object) -> Html:
    # Escape "<". Otherwise a series named "</script>" would end the script element.
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json")


def grid(*cells: Html) -> Html:
    """Lays the cells out in two columns, where the page is wide enough."""
    return tag("div", *cells, class_="grid")


def chooser(label: str, named: Sequence[tuple[str, Html]]) -> Html:
    """Shows one of the named panes at a time, picked from a drop-down list."""
    if len(named) <= 1:
        return named[0][1] if named else Html()
    return tag("div", picker(label, [name for name, _ in named]), panes(pane for _, pane in named), class_="chooser")


def picker(label: str, names: Iterable[str]) -> Html:
    """The drop-down list of an element of the class `chooser`. It picks from each of that element's `panes`."""
    return tag("label", label, " ", tag("select", *(tag("option", name) for name in names)))


def panes(contents: Iterable[Html]) -> Html:
    """All except the first start hidden, so that a browser need not lay them out."""
    first, *others = contents
    hidden = (tag("div", content, class_="pane", hidden="") for content in others)
    return tag("div", tag("div", first, class_="pane"), *hidden, class_="panes")


def number(value: float | None, form: str = "", like: float | None = None, signed: bool = False) -> str:
    """A number as text, or a dash if it is unknown.

    `form` is a format string. Without `form`, the number gets as many decimals as would show `like` to four significant
    digits, so that the numbers of a column line up. `like` defaults to the value.
    """
    if value is None or not math.isfinite(value):
        return "-"
    size = abs(like or value)
    decimals = min(max(3 - math.floor(math.log10(size)), 0), 6) if size else 0
    return form.format(value) if form else f"{value:{'+' if signed else ''}z,.{decimals}f}"


def write_page(path: Path, title: str, subtitle: str, *children: object, scripts: Sequence[str] = ()) -> None:
    assets = resources.files("koopcast.report")
    head = tag(
        "head",
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(assets.joinpath("page.css").read_text("utf-8"))),
    )
    body = tag(
        "body",
        tag(
            "main",
            tag("h1", title),
            remark(subtitle),
            *children,
            tag("footer", f"Made by koopcast {__version__}."),
        ),
        tag("script", Html(_plotly_script())),
        *(tag("script", Html(assets.joinpath(name).read_text("utf-8"))) for name in ("page.js", *scripts)),
    )
    write_text(path, "<!doctype html>\n" + tag("html", head, body, lang="en"))


def _plotly_script() -> str:
    """The source of plotly.js. It is read from the package's folder, since importing plotly is slow."""
    package = find_spec("plotly")
    assert package is not None and package.origin is not None
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
