"""The command line. Each command is the function `command` in the module of its name."""

import importlib
import io
import os
import sys
from typing import Annotated

import typer

from protocol.common.errors import InputError

COMMANDS = (
    "run",
    "compare",
    "study",
    "inspect",
    "utility",
    "home",
    "fleet",
    "aggregator",
    "status",
    "curtail",
    "report",
    "verify",
    "export",
    "erase",
    "sweep",
    "init",
    "examples",
    "schema",
    "provision",
)
_FOLDERS = {
    **dict.fromkeys(("aggregator", "fleet", "home", "utility"), "nodes."),
    **dict.fromkeys(("curtail", "erase", "export", "provision", "status", "verify"), "pilot."),
}
EXIT_BAD_INPUT = 2
_PACKAGES = ("gridparley", "home_node", "protocol", "utility_node")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"gridparley {version('gridparley')}")
        raise typer.Exit


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    """The command line with these commands. Only their modules are imported."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    @app.callback()
    def overview(
        version: Annotated[
            bool,
            typer.Option(
                "--version", callback=_show_version, is_eager=True, help="Show the version."
            ),
        ] = False,
    ) -> None:
        """A utility and its homes negotiate a day's plan over MQTT.

        Example: gridparley run
        """

    for name in names:
        module = importlib.import_module(f"gridparley.cli.{_FOLDERS.get(name, '')}{name}")
        app.command(name)(module.command)
    return app


def main() -> None:
    """Run the command in `sys.argv`. Bad input ends with its message, and status 2."""
    # The matrices are small: BLAS threads would only fight the nodes for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                errors="replace"
            )  # a home's name may not fit the terminal's encoding
    # Loading one command alone keeps a home's process small.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build_app(asked or COMMANDS)(prog_name="gridparley")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT)
    except ModuleNotFoundError as error:
        if (error.name or _PACKAGES[0]).partition(".")[0] in _PACKAGES:
            raise
        print(
            f"error: this command needs {error.name}, which is not installed (a home's lean "
            "install leaves it out); run `pip install .` in the clone",
            file=sys.stderr,
        )
        sys.exit(EXIT_BAD_INPUT)
