"""A view as one HTML page."""

from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from gridparley.report.view import View

_SCRIPTS = ("charts.js", "rounds.js", "homes.js", "panels.js", "network.js", "page.js")


def page_html(view: View, *, is_live: bool = False, has_charts: bool = True) -> str:
    """A stored page holds all that it needs. A live one fetches the library, and fresh views."""
    return template("page.html").render(
        view=view,
        is_live=is_live,
        library="" if is_live or not has_charts else Markup(chart_library().decode()),
        style=Markup(asset("page.css")),
        script=Markup("\n".join(map(asset, _SCRIPTS))),
    )


def is_page(path: Path) -> bool:
    """Whether a file is a report, and so may be replaced by one."""
    with path.open("rb") as file:
        return b'name="generator" content="gridparley"' in file.read(1000)


def chart_library() -> bytes:
    """The JavaScript of Plotly, which draws the charts."""
    return (files("plotly") / "package_data" / "plotly.min.js").read_bytes()


def template(name: str) -> Template:
    """A page's template from the assets. It escapes whatever is put into it."""
    environment = Environment(
        loader=PackageLoader("gridparley.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)


def asset(name: str) -> str:
    """The text of a style sheet or a script."""
    return (files("gridparley.report") / "assets" / name).read_text("utf-8")
