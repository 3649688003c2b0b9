"""The progress bar, on standard error."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator

from mpoqst._support import checks
from mpoqst._support.jit import announcing_compilation
from mpoqst.solvers.runtime.driver import Progress, Watcher


def wants_progress(choice: bool | None) -> bool:
    """By default, only where someone is watching: in a terminal, or a notebook that has the widgets for a bar."""
    if choice is not None:
        return checks.switch("progress", choice)
    if "ipykernel" in sys.modules:
        return importlib.util.find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(title: str, budget: int | None) -> Iterator[Watcher]:
    """A bar that fills with a source's budget, and otherwise pulses until the fit ends."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(20),
        bars.TextColumn("{task.fields[detail]}", markup=False),
        bars.TimeElapsedColumn(),
    )
    with (
        bars.Progress(*columns, console=console, refresh_per_second=5, redirect_stdout=False) as bar,
        announcing_compilation(lambda: console.print("Compiling kernels. This happens once; they are cached.")),
    ):
        task = bar.add_task(title, total=budget, detail="")

        def watch(progress: Progress) -> None:
            detail = f"{progress.stage}, step {progress.iteration}, loss {progress.loss:.6g}".lstrip(", ")
            bar.update(
                task, completed=progress.values, detail=detail + _time_left(progress, bar.tasks[0].time_remaining)
            )

        yield watch
        bar.update(task, total=1, completed=1)


def _time_left(progress: Progress, by_budget: float | None) -> str:
    """A source's budget tells how long the fit will take, and a time limit how long it may."""
    if by_budget is not None and (progress.seconds_left is None or by_budget < progress.seconds_left):
        return f", about {by_budget:.0f} s left"
    return "" if progress.seconds_left is None else f", at most {progress.seconds_left:.0f} s left"
