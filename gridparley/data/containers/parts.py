"""Open a data file of any format as its parts: an archive's files, or a workbook's sheets.

A plain file is one part.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gridparley.data import openadr
from gridparley.data.formats import nem12
from gridparley.data.formats.xml_files import read_xml
from gridparley.data.limits import MAX_DOCUMENT_BYTES, MAX_PARTS, MAX_TABLE_BYTES
from gridparley.data.options import ReadOptions
from gridparley.data.readings import Readings
from gridparley.data.tables.delimited import DelimitedFile
from gridparley.data.tables.json_table import json_table, parse_json
from gridparley.data.tables.table import Table
from gridparley.data.text import Content, UnreadableError, check_size, open_text
from gridparley.data.unpublished import is_empty_list, not_published
from protocol.common.errors import InputError

_CODE_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")
_JSON_START = re.compile(r"\{|//.*\s*[\[{]|\[\s*[\[\]{]|\[\s*$")
_ZIP, _GZIP, _OLD_EXCEL, _PARQUET = (
    (b"PK\x03\x04", b"PK\x05\x06"),
    b"\x1f\x8b",
    b"\xd0\xcf\x11\xe0",
    b"PAR1",
)
_DEEPEST_NESTING = 3


@dataclass(frozen=True)
class Document:
    """A file in a standard format, which has a reader of its own."""

    syntax: str
    read: Callable[[ReadOptions], Readings]


@dataclass(frozen=True)
class FilePart:
    """One file or sheet: a table, a document, or the reason why it is neither."""

    name: str
    body: Table | Document | InputError


@contextmanager
def open_parts(path: Path) -> Iterator[list[FilePart]]:
    """The file's parts, which can be read until the block ends. Errors do not name the file."""
    with ExitStack() as files:
        parts = list(_Opener(files).parts("", Content.of(path), _DEEPEST_NESTING))
        if not parts:
            raise InputError("it is empty; export the data again")
        yield parts


@contextmanager
def open_table(path: Path) -> Iterator[Table]:
    """The first table in a file of any format, for readers of other data."""
    with open_parts(path) as parts:
        bodies = [part.body for part in parts]
        if table := next((body for body in bodies if isinstance(body, Table)), None):
            yield table
        elif isinstance(bodies[0], InputError):
            raise bodies[0]
        else:
            raise InputError("it holds no table; export the data as CSV")


@dataclass
class _Opener:
    """Counts what nested archives unpack to, so that the limits hold for all of it together."""

    files: ExitStack
    count: int = 0
    table_bytes: int = 0
    document_bytes: int = 0

    def parts(self, name: str, content: Content, depth: int) -> Iterator[FilePart]:
        if content.head.startswith((*_ZIP, _GZIP)):
            from gridparley.data.containers.archives import gunzipped, unzipped

            if not depth:
                raise UnreadableError("its archives are nested too deeply; unpack it first")
            if content.head.startswith(_GZIP):
                yield from self.parts(name, gunzipped(content, self.files), depth - 1)
                return
            if (members := unzipped(content, self.files)) is not None:
                for member, inner in members.items():
                    yield from self.parts(_within(name, member), inner, depth - 1)
                return
        self.table_bytes += content.size_bytes
        check_size(self.table_bytes, MAX_TABLE_BYTES)
        if content.head.startswith((*_ZIP, _OLD_EXCEL)):
            from gridparley.data.containers.workbook import sheets_of

            for sheet, table in sheets_of(content).items():
                yield self._part(_within(name, sheet), table)
        else:
            yield self._part(name, partial(self._body, content))

    def _part(self, name: str, body: Callable[[], Table | Document]) -> FilePart:
        self.count += 1
        if self.count > MAX_PARTS:
            raise UnreadableError(
                f"it has over the limit of {MAX_PARTS:,} files or sheets; split it"
            )
        try:
            return FilePart(name, body())
        except UnreadableError:
            raise
        except InputError as error:
            return FilePart(name, error)

    def _body(self, content: Content) -> Table | Document:
        if content.head.startswith(_PARQUET):
            from gridparley.data.containers.parquet import parquet_table

            return parquet_table(content)
        with open_text(content, MAX_TABLE_BYTES) as stream:
            start = _CODE_FENCE.sub("", stream.read(4096)).lstrip()
        if not start.startswith("<") and not _JSON_START.match(start):
            file = DelimitedFile(content)
            is_nem12 = nem12.is_nem12(file.head)
            return Document("nem12", partial(nem12.read_nem12, file)) if is_nem12 else file.table()
        self.document_bytes += content.size_bytes
        check_size(self.document_bytes, MAX_DOCUMENT_BYTES)
        with open_text(content, MAX_DOCUMENT_BYTES) as stream:
            text = _CODE_FENCE.sub("", stream.read())
        if start.startswith("<"):
            root = re.search(r"<(?:\w+:)?(\w+)", start)
            return Document(f"xml {root and root[1]}", partial(read_xml, text.lstrip()))
        document = parse_json(text)
        if is_empty_list(document):
            raise not_published("it is an empty list")
        if events := openadr.events_in(document):
            return Document("openadr", partial(openadr.read_events, events))
        return json_table(document)


def _within(outer: str, name: str) -> str:
    return f"{outer}/{name}" if outer else name
