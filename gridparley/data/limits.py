"""What a data file may hold: far above real use. A reading takes about 60 bytes to load."""

MAX_TABLE_BYTES = 2 * 2**30
MAX_DOCUMENT_BYTES = 64 * 2**20  # JSON, XML and TOML, which are parsed whole
MAX_WORKBOOK_BYTES = 512 * 2**20  # its sheets as XML, about 50 bytes for a cell
MAX_WORKBOOK_CELLS = 10_000_000
MAX_PARTS = 2000  # files in an archive, or sheets
MAX_LINE_CHARS = 8 * 2**20
MAX_HOMES = 100_000
MAX_COLUMNS = MAX_HOMES + 100
MAX_INTERVALS = 5_000_000  # from the first to the last, gaps included
MAX_READINGS = 100_000_000  # homes times intervals
MAX_VALUE = 1e12
FIRST_YEAR, LAST_YEAR = 1970, 2200
