"""A number in an XML element."""

from xml.etree.ElementTree import Element

from gridparley.data import words


def number(parent: Element, path: str, default: float | None = None) -> float:
    text = (parent.findtext(path) or "").strip()
    if not text and default is not None:
        return default
    try:
        if abs(value := float(text)) < 1e15:
            return value
    except ValueError:
        pass
    raise ValueError(f"the {path} in {parent.tag} is {words.quote(text)}, not a number")
