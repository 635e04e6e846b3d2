"""Progress on long work, shown by rank 0 on the standard error stream."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_DELAY_SECONDS = 2.0
_showing = threading.Lock()


@contextmanager
def progress(
    comm: MPI.Comm, description: str, total: int | None = None, *, expect_long: bool = False
) -> Iterator[Callable[..., None]]:
    """Show a bar once the block has run for two seconds, and yield the call that advances it.

    Without a terminal, as under `mpirun`, one line stands in for the bar. Only the outermost
    block shows. `expect_long` shows it at once, for work that keeps other threads from running.
    """
    if comm.rank != 0 or not _showing.acquire(blocking=False):
        yield lambda steps=1: None
        return
    console = Console(file=sys.stderr, markup=False, highlight=False)
    bar = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(description, total=total)

    def show() -> None:
        if console.is_terminal:
            bar.start()
        else:
            console.print(f"{description} ...")

    timer = threading.Timer(0.0 if expect_long else _DELAY_SECONDS, show)
    timer.start()
    if expect_long:
        timer.join()
    try:
        yield lambda steps=1: bar.advance(task, steps)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _showing.release()
