"""The `tnasep` command: a thin shell over the public calls. Results go to stdout, and all else to stderr."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Sequence

from .._runtime.failures import ConvergenceError
from . import arguments, profile, solvers

NOT_CONVERGED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
_COMMANDS = {"gap": solvers.gap, "spectrum": solvers.spectrum, "stationary": solvers.stationary, "profile": profile.run}
_KEYWORD = re.compile(r"\b(column|decimal|initial|method|encoding|tol|max_bond|max_memory|cutoff|dt|samples|k)=")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = None
    try:
        options = arguments.parser().parse_args(argv)
        arguments.check_paths(options)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            _COMMANDS[options.command](options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        resumable = options is not None and options.checkpoint and os.path.exists(options.checkpoint)
        _say("interrupted" + ("; the same command goes on from the checkpoint" if resumable else ""))
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return BROKEN_PIPE
    except ConvergenceError as error:
        _say(f"not converged: {error}")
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


def _say(message: str) -> None:
    """One line, with the library's keywords spelled as the flags that stand for them."""

    def flag(match: re.Match[str]) -> str:
        return "-k " if match[1] == "k" else f"--{match[1].replace('_', '-')} "

    text = " ".join(_KEYWORD.sub(flag, message).split()).replace(" . ", ". ")
    print(f"tnasep: {text}", file=sys.stderr)
