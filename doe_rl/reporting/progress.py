"""Progress on stderr: a bar in a terminal, and a line per tenth in a log."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

# Takes the share that is done, and a few words on the state.
ShowProgress = Callable[[float, str], None]


@contextlib.contextmanager
def progress_display(title: str, *, visible: bool) -> Iterator[ShowProgress]:
    if not visible:
        yield lambda share, words: None
    elif sys.stderr.isatty():
        columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        with Progress(*columns, TextColumn("{task.description}", markup=False), console=Console(stderr=True)) as bar:
            task = bar.add_task("starting (the first run compiles kernels)", total=1.0)
            yield lambda share, words: bar.update(task, completed=share, description=words)
    else:
        shown = set()

        def show(share: float, words: str) -> None:
            if (tenth := int(10 * share)) not in shown:
                shown.add(tenth)
                print(f"{title} {share:4.0%}  {words}", file=sys.stderr, flush=True)

        yield show
