"""The former home of `xml_number`, which `entsoe_xml` still imports."""

from gridparley.data.formats.blocks import xml_number as number

__all__ = ["number"]
