"""The `jaxfilt` command. Its flags and files are public; these modules are not."""

import contextlib
import gc
import io
import sys
from typing import Annotated

import typer

from jaxfilt import __version__, configure_cpu
from jaxfilt.cli.demo import demo
from jaxfilt.cli.fluorescence import fluorescence
from jaxfilt.cli.joint import joint
from jaxfilt.cli.kinetics import kinetics
from jaxfilt.cli.pet import pet
from jaxfilt.cli.spect import spect
from jaxfilt.cli.track import track
from jaxfilt.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo)
app.command()(kinetics)
app.command()(pet)
app.command()(joint)
app.command()(spect)
app.command()(fluorescence)
app.command()(track)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxfilt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """State-space filters for medical imaging."""


def run(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    try:
        app(arguments, prog_name="jaxfilt")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def main() -> None:
    """Like `run`, in a process of its own."""
    with contextlib.suppress(RuntimeError):
        configure_cpu()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # Tracing makes millions of small objects that live on, and collecting scans them all.
    gc.freeze()
    gc.set_threshold(200_000, 50, 50)
    try:
        run()
    finally:
        gc.freeze()
