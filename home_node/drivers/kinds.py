"""A plain message for a table whose `kind` is missing or unknown."""

from typing import Any

from pydantic import BeforeValidator

from protocol.common.plugins import suggestion


def one_kind_of(*kinds: str) -> BeforeValidator:
    """Make a validator that names the known kinds. Put it after the discriminator of a union."""

    def check(table: Any) -> Any:
        if isinstance(table, dict) and "kind" not in table:
            raise ValueError(f"'kind' is missing; use one of: {', '.join(kinds)}")
        if isinstance(table, dict) and table["kind"] not in kinds:
            kind = str(table["kind"])[:64]
            raise ValueError(f"kind {kind!r} cannot be used here; {suggestion(kind, kinds)}")
        return table

    return BeforeValidator(check)
