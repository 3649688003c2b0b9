"""The progress bar, on standard error."""

import contextlib
import sys
from collections.abc import Iterator

from mpoqst._support import checks
from mpoqst._support.jit import announcing_compilation
from mpoqst.solvers.runtime.driver import Progress, Watcher


def wants_progress(choice: bool | None) -> bool:
    """By default, only where someone is watching: in a terminal or a notebook."""
    if choice is not None:
        return checks.switch("progress", choice)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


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
            bar.update(task, completed=progress.values, detail=detail)

        yield watch
        bar.update(task, total=1, completed=1)
