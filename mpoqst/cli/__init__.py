"""The command line. Commands import the library only when they run, so that --help is instant."""

import sys

import typer

from mpoqst._support.errors import InputError
from mpoqst._support.interface import on_command_line
from mpoqst._support.version import __version__
from mpoqst.cli.benchmark import benchmark
from mpoqst.cli.demo import demo
from mpoqst.cli.experiments import inspect, plan, simulate
from mpoqst.cli.fitting import fit, report
from mpoqst.cli.sweep import sweep

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo, simulate, plan, inspect, fit, sweep, report, benchmark):
    app.command()(command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"mpoqst {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    """Quantum state tomography with tensor networks: measurements in, a matrix product operator out."""
    context.with_resource(on_command_line())


def main() -> None:
    """Run a command. Bad input exits with 2 and a message."""
    try:
        app(prog_name="mpoqst")
    except (InputError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2)
