"""The `recap` command. Each command imports what it needs when it runs, so that --help is instant."""

import os
import sys
from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from recap_audit.cli import audit, bench, check, compare, demo, export, prompts, ratings, rejudge, report, score, tune
from recap_audit.cli.output import say, showing_logs, verbose_logs
from recap_audit.cli.process import ignore_closed_pipes, tune_process
from recap_audit.errors import Halted, SetupError

BAD_INPUT, UNFINISHED = 2, 3


class _Commands(TyperGroup):
    """Gives every command --verbose, and turns errors into one message and an exit code."""

    def parse_args(self, context: Any, args: list[str]) -> list[str]:
        _prepare(self, context)
        return super().parse_args(context, args)

    def invoke(self, context: Any) -> Any:
        try:
            with showing_logs():
                return super().invoke(context)
        except SetupError as error:
            say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except (Halted, KeyboardInterrupt) as error:
            say(f"Stopped unfinished. {str(error) or 'It was interrupted.'} Nothing is lost: run it again to resume.")
            raise typer.Exit(UNFINISHED) from None
        except OSError as error:
            say(f"Error: {error.strerror}: {error.filename}" if error.filename else f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None


def _prepare(command: Any, context: Any) -> None:
    if not any("--verbose" in option.opts for option in command.params):
        command.params.append(_verbose_option())
    for option in command.get_params(context):
        if getattr(option, "is_flag", False):
            option.metavar = ""  # or Typer prints <bool>, though a switch takes no value
    for subcommand in getattr(command, "commands", {}).values():
        _prepare(subcommand, context)


@cache
def _verbose_option() -> Any:
    """Made from a one-option app, since the constructors of Typer's option classes change between releases."""

    def switch_on(context: typer.Context, given: bool) -> None:
        if given:
            context.with_resource(verbose_logs())

    text = "Log each query, model call and retry to standard error."
    holder = typer.Typer(add_completion=False)

    @holder.command()
    def command(verbose: bool = typer.Option(False, "--verbose", help=text, callback=switch_on)) -> None: ...

    (option,) = typer.main.get_command(holder).params
    option.expose_value = False
    return option


def _print_version(given: bool) -> None:
    if given:
        from recap_audit.version import __version__

        print(f"recap-audit {__version__}")
        raise typer.Exit


app = typer.Typer(
    cls=_Commands,
    help="Find what your RAG retriever missed, without labels. Start with: recap demo",
    epilog="Exit codes: 0 done or passed; 1 regression; 2 bad input or set-up; 3 unfinished or inconclusive.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(audit.audit)
app.command()(report.report)
app.command()(export.export)
app.command()(compare.compare)
app.command()(check.check)
app.command()(tune.tune)
app.command()(score.score)
app.command()(rejudge.rejudge)
app.add_typer(ratings.app, name="ratings")
app.command()(bench.bench)
app.command()(prompts.prompts)


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None: ...


def main() -> None:
    """The entry point of the `recap` program."""
    tune_process()
    ignore_closed_pipes()
    try:
        app()
    except SystemExit as stop:
        if stop.code == UNFINISHED:  # all is saved; don't wait for threads that are stuck in a call
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(UNFINISHED)
        raise
    except Exception:
        # Python's own exit code for a crash is 1, which a release gate would read as a regression.
        sys.excepthook(*sys.exc_info())
        sys.exit(UNFINISHED)
