"""The command line. Everything heavy is imported inside the commands, so that --help answers at once."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import __version__
from .core.errors import InputError, StudyError, WaitingForRuns
from .core.progress import reporting_to

if TYPE_CHECKING:
    from .tables.table import Dialect

app = typer.Typer(
    help="Uncertainty studies on costly simulators. Start with: surrogate-uq init, then: surrogate-uq run study.toml",
    epilog="Exit status: 0 done, 1 the study failed, 2 bad input, 3 waiting for outside runs.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_INNER_STEPS = ("families", "sensitivity sample", "propagation sample")  # reported only once they have proved slow
_INTERRUPTED = 130  # the exit status after Ctrl-C

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")]
TablePath = Annotated[Path, typer.Argument(metavar="TABLE", help="CSV, TSV, text or xlsx, with named columns.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder.")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The table's decimal mark, where it is ambiguous.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The table's encoding, such as cp1251, if not UTF-8.")
]
Columns = Annotated[str | None, typer.Option(metavar="A,B,C", help="Names for the table's columns, in order.")]


def _dialect(decimal: str | None, encoding: str | None, columns: str | None) -> "Dialect":
    """Return how to read a table, from the options --decimal, --encoding and --columns."""
    from .tables.table import Dialect

    names = None
    if columns:
        names = [name.strip() for name in columns.split(",")]
    return Dialect(decimal, encoding, names)


def _say(text: str) -> None:
    """Print on standard error, which leaves standard output to the results."""
    with suppress(OSError):  # a lost terminal must not stop the study
        print(text, file=sys.stderr)


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        _say(f"Warning: {note}")


def _show_version(asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if asked:
        print(f"surrogate-uq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass  # it only declares the options that come before a command


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that shows how far a step has come: as a bar on a terminal, and elsewhere as lines for a log."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _ProgressLog().update
        return

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console,
    )
    tasks = {}

    def update_bar(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label)
        bars.update(tasks[label], completed=done, total=total)

    with bars:
        yield update_bar


class _ProgressLog:
    """Shows progress in few lines: one for each tenth of a long step, and fewer for a short one."""

    def __init__(self) -> None:
        self._parts_done: dict[str, int] = {}  # by the step's label

    def update(self, label: str, done: int, total: int) -> None:
        """Print a line if the step has entered another of its parts since the last call."""
        if total >= 40:
            n_parts = 10
        elif label in _INNER_STEPS:
            n_parts = 4
        else:
            n_parts = 1
        parts_done = done * n_parts // max(total, 1)
        if done and parts_done != self._parts_done.get(label):
            _say(f"{label}: {done}/{total}")
        self._parts_done[label] = parts_done


def _summarise(sentences: list[str], warnings: Iterable[str], folder: Path, already: Iterable[str] = ()) -> None:
    """Print the answers and where the report is, then the warnings that were not ``already`` shown."""
    print("\n".join([*sentences, f"Report: {folder / 'report.html'}"]))
    _warn(note for note in warnings if note not in already)


@app.command()
def run(
    study: StudyPath,
    out: Out = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Runs made at once; one per core by default.")
    ] = None,
    harmless_change: Annotated[
        bool,
        typer.Option("--harmless-change", help="The simulator's last change cannot alter its results: keep the runs."),
    ] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Make the failed runs again.")] = False,
) -> None:
    """Run or resume a study."""
    # The libraries make many lasting objects as they load. Unless frozen, those would be searched for garbage again and
    # again, and once more at the exit.
    gc.disable()
    from .study.pipeline import conduct
    from .study.results.unchanged import Unchanged

    gc.freeze()
    gc.enable()

    shown: list[str] = []

    def notify(note: str) -> None:
        shown.append(note)
        _warn([note])

    try:
        with _progress() as progress, reporting_to(progress):
            result = conduct(
                study,
                out,
                workers=workers,
                harmless=harmless_change,
                retry_failed=retry_failed,
                progress=progress,
                notify=notify,
                announce=_say,
                summary_is_enough=True,
            )
    except Unchanged as earlier:
        _summarise(earlier.sentences, earlier.warnings, earlier.folder, shown)
    else:
        _summarise(result.sentences(), result.warnings, result.folder, shown)


@app.command()
def check(study: StudyPath, out: Out = None) -> None:
    """Validate a study, show its laws and budget, and try one run."""
    from .study.commands.check import check as check_study

    for text in check_study(study, out):
        if text.startswith("Warning"):
            print(text, file=sys.stderr, flush=True)
        else:
            print(text, flush=True)


@app.command()
def init(example: Annotated[str, typer.Argument(help="beam, function, command or manual.")] = "beam") -> None:
    """Write a commented study to start from, in this folder."""
    from .study.commands.scaffold import write_example

    print(f"Wrote {', '.join(write_example(example, Path()))}. Next: surrogate-uq run study.toml")


@app.command()
def status(folder: Folder) -> None:
    """Show the runs done, failed and pending, with reasons."""
    from .study.commands.status import status as folder_status

    print(folder_status(folder))


@app.command()
def predict(
    folder: Folder,
    points: Annotated[Path, typer.Argument(metavar="POINTS", help="A table with a column for each input.")],
    level: Annotated[float, typer.Option(help="The probability that an interval holds the output.")] = 0.95,
    decimal: Decimal = None,
    encoding: Encoding = None,
    columns: Columns = None,
) -> None:
    """Predict with intervals, as CSV on standard output."""
    from .study.commands.predict import predict as predict_table

    text, notes = predict_table(folder, points, level, _dialect(decimal, encoding, columns))
    print(text, end="")
    _warn(notes)


@app.command()
def fit(
    table: TablePath,
    output: Annotated[
        list[str],
        typer.Option(
            metavar="NAME",
            help="The column to predict, by name or position; y also takes y1, y2... as a curve. May be repeated.",
        ),
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="NAME", help="May be repeated. By default every other numeric column."),
    ] = None,
    candidates: Annotated[
        list[str] | None, typer.Option("--candidate", metavar="FAMILY", help="May be repeated.")
    ] = None,
    out: Out = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    columns: Columns = None,
) -> None:
    """Compare surrogates on a table, with no study file."""
    from .study.commands import table_fit
    from .surrogates.selection.auto import AutoSurrogate

    with _progress() as progress, reporting_to(progress):
        result = table_fit.fit(table, output, inputs or [], candidates or [], out, _dialect(decimal, encoding, columns))
    for model in result.surrogates.values():
        if isinstance(model, AutoSurrogate):
            print(f"{model.comparison_!r}\n")
    print(f"Inputs: {', '.join(result.input_names)}.")
    _summarise(result.sentences(), result.warnings, result.folder)


@app.command()
def tell(
    folder: Folder,
    table: TablePath,
    decimal: Decimal = None,
    encoding: Encoding = None,
    columns: Columns = None,
    replace: Annotated[bool, typer.Option("--replace", help="Correct results that were already told.")] = False,
    replicate: Annotated[
        bool, typer.Option("--replicate", help="Take results for points already told as further runs there.")
    ] = False,
) -> None:
    """Take in runs that were made elsewhere."""
    from .study.manual import telling

    summary, notes = telling.tell(folder, table, _dialect(decimal, encoding, columns), replace, replicate)
    print(summary)
    _warn(notes)


def main() -> None:
    """Run the command line, and turn each error that a user can meet into a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="surrogate-uq")
    except WaitingForRuns as waiting:
        print(waiting)
        sys.exit(3)
    except (InputError, StudyError, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory'}", file=sys.stderr)
        if isinstance(error, InputError):
            sys.exit(2)
        sys.exit(1)
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            print("Stopped. Finished runs are kept; the same command resumes the study.", file=sys.stderr)
        raise
