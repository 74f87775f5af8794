"""Find the column of labels that tells apart a long table's series."""

import numpy as np

from gridparley.data.readings import Codes
from gridparley.data.tables.scan import Coded
from protocol.common.arrays import Bools


def splitting_column(
    texts: dict[int, Coded[str]], stamp: Codes, homes: Coded[str] | None, keep: Bools
) -> int | None:
    """The column that best tells apart rows of the same home and time, if there are many such."""
    rows = int(keep.sum())
    varied = [column for column, coded in texts.items() if len(coded.present(keep)) > 1]
    if not varied:
        return None
    key = stamp[keep].astype(np.int64)
    if homes:
        key = key * len(homes.labels) + homes.codes[keep]

    def distinct(column: int | None) -> int:
        keys = (
            key if column is None else key * len(texts[column].labels) + texts[column].codes[keep]
        )
        return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))

    if (without := distinct(None)) > 0.9 * rows:
        return None
    # A column that numbers the rows tells them all apart, and means nothing.
    varied = [column for column in varied if len(texts[column].labels) <= max(rows // 2, 30)]
    scores = {column: distinct(column) for column in varied}
    named = {c: not texts[c].labels[0].isdecimal() for c in varied}
    best = max(varied, key=lambda column: (scores[column], named[column]), default=None)
    return best if best is not None and scores[best] > 1.05 * without else None
