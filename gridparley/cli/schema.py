"""`gridparley schema`."""

import json
from typing import Annotated

import typer

from protocol.common.errors import InputError
from protocol.common.plugins import suggestion


def command(
    message: Annotated[
        str | None, typer.Argument(help="One type of message; by default, all.")
    ] = None,
) -> None:
    """Print the JSON Schemas of the protocol's messages, by type.

    Example: gridparley schema plan
    """
    from protocol.messages import schemas

    found = schemas()
    if message is not None and message not in found:
        raise InputError(f"{message!r} is no type of message; {suggestion(message, found)}")
    print(json.dumps(found if message is None else found[message], indent=2))
