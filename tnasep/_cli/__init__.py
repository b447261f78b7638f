"""The `tnasep` command: a thin shell over the public calls. Results go to stdout, and all else to stderr."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._runtime.failures import ConvergenceError
from . import arguments
from .output import RowsFailed, best_so_far

NOT_CONVERGED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
_KEYWORD = re.compile(
    r"\b(column|decimal|values|sheet|gene|stop_rate|a_site|mean_density|mean_density_error|initial|method|encoding"
    r"|tol|max_bond|max_memory|max_time|cutoff|dt|samples|k)="
)
_RENAMED = {"k": "-k", "stop_rate": "--exit"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = None
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must lose no result
    try:
        options = arguments.parser().parse_args(argv)
        with _each_warning_once():
            _run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        resumable = os.path.exists(getattr(options, "checkpoint", None) or "")
        _say("interrupted" + ("; the same command goes on from the checkpoint" if resumable else ""))
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return BROKEN_PIPE
    except ConvergenceError as error:
        _say(f"not converged: {str(error).rstrip('.')}.{best_so_far(error.best)}")
        return NOT_CONVERGED
    except RowsFailed as error:
        _say(str(error))
        return NOT_CONVERGED
    except MemoryError:
        _say("error: the machine ran out of memory")
        return NOT_CONVERGED
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return BAD_INPUT
    except (ValueError, TypeError, OverflowError) as error:
        _say(f"error: {error}")
        return BAD_INPUT
    return 0


def _run(options: Namespace) -> None:
    """Each command imports its own modules."""
    if options.command == "compile":
        from .._scan.precompile import compile_all

        compile_all(options.progress)
        print("All methods are compiled.")
    elif options.command == "profile":
        from .profile import profile

        profile(options)
    else:
        from . import solvers

        getattr(solvers, options.command)(options)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    said = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _say(message: str) -> None:
    """One line, with the library's keywords spelled as the flags that stand for them."""
    text = _KEYWORD.sub(lambda match: f"{_RENAMED.get(match[1]) or arguments.flag(match[1])} ", message)
    print("tnasep:", re.sub(r" ([.,])( |$)", r"\1\2", " ".join(text.split())), file=sys.stderr)
