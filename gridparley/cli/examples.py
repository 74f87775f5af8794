"""`gridparley examples`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from protocol.common.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the examples inside the package, and a checkout has them beside it.
_PLACES = (_PACKAGE / "examples", _PACKAGE.parent / "examples")
_FIRST_TO_TRY = "street.toml"


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to write them; it is made if need be.")
    ] = Path("examples"),
    force: Annotated[
        bool, typer.Option("--force", help="Replace examples that have been changed there.")
    ] = False,
) -> None:
    """Write out the example scenarios and plugins that the manual uses.

    Example: gridparley examples examples
    """
    from gridparley.formatting import counted
    from gridparley.report.terminal import say

    shipped = _shipped()
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: this is a file; give a folder")
        wanted = {folder / name: content for name, content in shipped.items()}
        due = {path: content for path, content in wanted.items() if not _holds(path, content)}
        _check_replaceable([path for path in due if path.exists()], force=force)
        for path, content in due.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot be written ({error.strerror}); give another folder"
        ) from None
    done = f"Wrote {counted(len(due), 'example')} to" if due else "The examples are already in"
    say(f"{done} {folder}. Try: gridparley run {shlex.quote(str(folder / _FIRST_TO_TRY))}")


def _shipped() -> dict[Path, bytes]:
    """Return the content of each example, by its path within the examples' folder."""
    source = next((place for place in _PLACES if (place / _FIRST_TO_TRY).is_file()), None)
    if source is None:
        raise InputError("this installation has no examples; install gridparley again with pip")
    names = sorted(path.relative_to(source) for path in source.rglob("*") if path.is_file())
    return {
        name: (source / name).read_bytes()
        for name in names
        # pip compiles the Python examples when it installs them.
        if not any(part.startswith((".", "__pycache__")) for part in name.parts)
    }


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _check_replaceable(changed: list[Path], *, force: bool) -> None:
    """Refuse before the first file is written, so that a refusal changes nothing."""
    for path in changed:
        if not path.is_file():
            raise InputError(f"{path}: this is not a file; move it away, or give another folder")
    if changed and not force:
        verb = "differs" if len(changed) == 1 else "differ"
        raise InputError(
            f"{', '.join(map(str, changed))} {verb} from what gridparley ships, so nothing was "
            "written; give another folder, or add --force to lose the changes"
        )
