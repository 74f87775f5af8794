"""Parse an XML file safely, and hand it to the reader of its format."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gridparley.data.formats.blocks import from_blocks
from gridparley.data.formats.entsoe_xml import ACKNOWLEDGEMENT, PRICES, read_entsoe
from gridparley.data.formats.green_button import green_button_blocks
from gridparley.data.options import ReadOptions
from gridparley.data.readings import Readings
from protocol.common.errors import InputError


def read_xml(text: str, options: ReadOptions) -> Readings:
    """The prices or loads of an ENTSO-E document or a Green Button feed."""
    root = _parse(text)
    zone = options.timezone or "UTC"
    try:
        if root.tag in (PRICES, ACKNOWLEDGEMENT):
            return read_entsoe(root, options)
        if next(root.iter("IntervalReading"), None) is not None:
            notes: list[str] = []
            blocks = green_button_blocks(root, notes)
            return from_blocks("green-button-xml", blocks, "delivered", zone, options, notes)
    except ValueError as error:
        raise InputError(f"{error}; correct it, or download the file again") from None
    raise InputError(
        "this XML or HTML holds neither Green Button readings nor ENTSO-E prices; "
        "download the data again, or as CSV"
    )


def _parse(text: str) -> Element:
    # Entities can only be declared in a DTD, so without one nothing can expand or be fetched.
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(
            "it has a DOCTYPE, so it is a web page or may hide entities that expand without end; "
            "download the data again, or remove that declaration"
        )
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"it is not well-formed XML ({error}); download it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
