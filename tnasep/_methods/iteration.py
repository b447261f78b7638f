"""The one driver of DMRG and TEBD: the loop, the checkpoint, progress, budgets, and the best result of a failure.

A solver supplies a step and a test of convergence. It ends a run early by raising one of the outcomes below, or
`OutOfTime` or `OutOfMemory`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .._results.level import Level
from .._runtime.budget import MemoryMeter
from .._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from .._runtime.progress import progress_bar, report
from .._runtime.settings import Settings
from .._tensors.mps import watched

Result = TypeVar("Result")

BUDGETS = (OutOfTime, OutOfMemory)
"""The outcomes that say nothing about the method, so that the same call may succeed with more time or memory."""

NUMERICAL_FAULTS = (FloatingPointError, np.linalg.LinAlgError)


class Stalled(ConvergenceError):
    """More steps will not help. The message says why."""


class Diverged(Stalled):
    """The numbers of a step overflowed, or made no sense."""


class Limited(Stalled):
    """The user's `max_bond` or `cutoff` is in the way."""


class Status(NamedTuple):
    """What the progress bar shows. The `error` and the `target` are in the same terms."""

    error: float
    target: float
    value: complex | None = None
    note: str = ""


class Iteration(ABC, Generic[Result]):
    """Attributes:
    stored: The progress that the checkpoint held at the start, or nothing.
    failure: Why the last run stopped short of the tolerance.
    """

    method: ClassVar[str]
    unit: ClassVar[str]  # what the progress bar counts
    may_stop_anywhere: ClassVar[bool] = True
    """Whether `max_time` may cut short any operation on a matrix product. TEBD's copies must stay at one time."""

    def __init__(self, settings: Settings, total: float | None = None) -> None:
        self.settings, self.memory, self.failure = settings, MemoryMeter(settings.memory_limit), ""
        self.stored: dict[str, Any] = (settings.checkpoint.read() if settings.checkpoint else None) or {}
        self._total = total

    @abstractmethod
    def begin(self) -> None:
        """Set up, from `stored` if that has anything."""

    @abstractmethod
    def is_converged(self) -> bool: ...

    @abstractmethod
    def step(self) -> None:
        """A sweep or a round of work. It calls `show`."""

    @abstractmethod
    def result(self, converged: bool) -> Result:
        """Unless `converged`, the best so far, which may be empty. Its errors must still hold."""

    def progress(self) -> dict[str, Any] | None:
        """What the checkpoint should hold now. None leaves it as it is."""
        return None

    def run(self) -> Result:
        with self.running():
            self.begin()
            self.iterate()
            self.save(force=True)
        return self.result(True)

    def iterate(self) -> None:
        while not self.is_converged():
            self.settings.deadline.check()
            self.step()
            self.save()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Any outcome within the block leaves it as a public error that names the cause, and has the best result."""
        settings = self.settings
        try:
            watch = watched(settings.deadline.check) if self.may_stop_anywhere else nullcontext()
            with progress_bar(settings, self.method, self._total, self.unit) as self.bar, watch:
                yield
            return
        except (ConvergenceError, *NUMERICAL_FAULTS) as error:
            cause = error.with_traceback(None)  # which would keep the arrays of the failed step
        raise self.error_for(cause)

    def error_for(self, cause: Exception) -> Exception:
        self.failure, best = str(cause), self.result(False)
        shown = best[0] if isinstance(best, list) and len(best) == 1 else best
        reached = f"; the best so far is {shown}" if isinstance(shown, Level) else ""
        kind = type(cause) if isinstance(cause, BUDGETS) else ConvergenceError
        return kind(f"{self.method} cannot reach tol={self.settings.tol:g}: {self.failure}{reached}", best)

    def show(self, status: Status | None, advance: float = 1) -> None:
        if status:
            report(self.bar, *status)
        self.bar.update(advance)

    def save(self, force: bool = False) -> None:
        checkpoint = self.settings.checkpoint
        if checkpoint and (force or checkpoint.due()) and (progress := self.progress()):
            checkpoint.write(progress)
