"""A page of tables and pictures with no script, for sweeps and for comparisons over days."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from markupsafe import Markup

from gridparley.report.page import asset, template

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: Any = {
    "text.parse_math": False,  # a user's $ is a dollar
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.alpha": 0.3,
}


@dataclass(frozen=True)
class PageSection:
    """A heading and a remark, above a table, a picture or a list."""

    heading: str
    remark: str = ""
    table: tuple[Sequence[str], Sequence[Sequence[str]]] | None = None  # headings, and rows
    png: bytes | None = None
    items: Sequence[str] = ()

    @property
    def picture_url(self) -> str:
        """The picture as a data URL, so that the page needs no other file."""
        return f"data:image/png;base64,{base64.b64encode(self.png or b'').decode()}"


def table_page_html(title: str, context: str, sections: Sequence[PageSection]) -> str:
    """The page, with `context` in small print above its `title`."""
    return template("tables.html").render(
        title=title, context=context, sections=sections, style=Markup(asset("page.css"))
    )


def png_of(draw: Callable[[], "Figure"]) -> bytes:
    """The Matplotlib figure that `draw` makes, in the project's style, as a PNG file."""
    import matplotlib as mpl

    file = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw().savefig(file, format="png", dpi=130)
    return file.getvalue()
