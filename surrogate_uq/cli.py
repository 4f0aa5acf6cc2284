"""The command line. Everything heavy is imported inside the commands, so that --help answers at once."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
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

_INNER = ("families", "sensitivity sample", "propagation sample")  # shown only once they have proved slow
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
    from .tables.table import Dialect

    return Dialect(decimal, encoding, [name.strip() for name in columns.split(",")] if columns else None)


def _tell(text: str) -> None:
    with suppress(OSError):  # a lost terminal must not stop the study
        print(text, file=sys.stderr)


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        _tell(f"Warning: {note}")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"surrogate-uq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; elsewhere a line at each tenth, for a log."""
    from rich import progress
    from rich.console import Console

    tenths: dict[str, int] = {}
    console, tasks = Console(stderr=True), {}
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
    )
    bars = progress.Progress(*columns, progress.TimeElapsedColumn(), console=console, disable=not console.is_terminal)
    with bars if console.is_terminal else nullcontext():

        def update(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)
            tenth = done * (10 if total >= 40 else 4 if label in _INNER else 1) // max(total, 1)
            if not console.is_terminal and tenths.get(label) != tenth and done:
                _tell(f"{label}: {done}/{total}")
            tenths[label] = tenth

        yield update


def _summarise(sentences: list[str], warnings: Iterable[str], folder: Path, already: Iterable[str] = ()) -> None:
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
    gc.disable()  # the libraries' many lasting objects would be searched again and again, and once more at the exit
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
                announce=_tell,
                summary_is_enough=True,
            )
    except Unchanged as earlier:
        _summarise(earlier.sentences, earlier.warnings, earlier.folder, shown)
    else:
        _summarise(result.sentences(), result.warnings, result.folder, shown)


@app.command()
def check(study: StudyPath, out: Out = None) -> None:
    """Validate a study, show its laws and budget, and try one run."""
    from .study.commands import inspection

    for text in inspection.check(study, out):
        print(text, file=sys.stderr if text.startswith("Warning") else sys.stdout, flush=True)


@app.command()
def init(example: Annotated[str, typer.Argument(help="beam, function, command or manual.")] = "beam") -> None:
    """Write a commented study to start from, in this folder."""
    from .study.commands.scaffold import write_example

    print(f"Wrote {', '.join(write_example(example, Path()))}. Next: surrogate-uq run study.toml")


@app.command()
def status(folder: Folder) -> None:
    """Show the runs done, failed and pending, with reasons."""
    from .study.commands import inspection

    print(inspection.status(folder))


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
    from .study.commands import inspection

    text, notes = inspection.predict(folder, points, level, _dialect(decimal, encoding, columns))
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
    from .study import manual

    summary, notes = manual.tell(folder, table, _dialect(decimal, encoding, columns), replace, replicate)
    print(summary)
    _warn(notes)


def main() -> None:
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
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as ending:
        if ending.code == 130:
            print("Stopped. Finished runs are kept; the same command resumes the study.", file=sys.stderr)
        raise
