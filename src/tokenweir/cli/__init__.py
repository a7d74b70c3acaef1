"""The `tokenweir` command. Each module is a thin front for one subcommand."""

import io
import os
import re
import sys

from tokenweir.errors import TokenweirError


def main() -> None:
    """Exit with 2 and one line for a mistake in the command or its input, and with 1 if something failed."""
    try:
        code = _dispatch(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 0
    except OSError as error:
        code = _fail(str(error), 1)
    except (TokenweirError, ValueError, ImportError) as error:
        code = _fail(str(error), 2)
    sys.exit(code)


def _dispatch(arguments: list[str]) -> int | None:
    """`run` comes before a program's own start, and importing typer would take half of its time."""
    if arguments[:1] == ["run"]:
        from tokenweir.cli import run

        return run.main(arguments[1:])
    from tokenweir.cli import app

    if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows code page lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    return app.main(arguments)


def _fail(message: str, code: int) -> int:
    for argument in sys.argv[1:]:
        message = _without_login(message, argument)
    print(f"tokenweir: {' '.join(message.split())}", file=sys.stderr)
    return code


def _without_login(message: str, argument: str) -> str:
    """A URL that is given in the wrong place gets quoted, perhaps cut short, in lower case or as a path."""
    lead = re.search(r"://([^:/]*:(?=[^?]*@)|.*?password=|[^:/]*:(?=.*@))", argument, re.DOTALL)
    if lead is None:
        return message
    rest = r"\S*" + r"(?:\s\S*)?" * sum(map(str.isspace, argument))
    return re.sub(f"(:/+{re.escape(lead[1])}){rest}", r"\1***", message, flags=re.IGNORECASE)
