"""The file in which a long run keeps its progress."""

from __future__ import annotations

import hashlib
import json
import os
import threading
import time
from typing import Any

import numpy as np

from .._distributions.distribution import Distribution
from .._methods.method import Job
from .._model.geometry import Model
from . import container
from .files import describe, rebuild
from .packing import pack

_SHARE = 0.05  # of the time that may go into writing
_LEAST_PAUSE = 1.0  # seconds


def checkpoint_of(job: Job, method: str, path: str | os.PathLike[str]) -> FileCheckpoint:
    """The checkpoint of a solver call."""
    marks: dict[str, Any] = {"call": job.call, "encoding": job.settings.encoding}
    if job.task == "levels":
        marks |= {"method": method, "k": job.k, "momentum": job.momentum}
    elif job.call == "stationary_state":
        marks |= {"method": method, "initial": _digest(job.initial)}
    elif job.call == "evolve":
        marks |= {"times": job.times.tolist(), "initial": _digest(job.initial)}
    else:
        marks |= {"tilt": job.tilt.tolist()}
    return FileCheckpoint(path, job.model, marks)


def _digest(start: Distribution | None) -> str | None:
    """Tells starts apart in a checkpoint."""
    if start is None:
        return None
    numbers = np.concatenate([start.density().ravel(), start.correlation(1, start.model.n_classes).ravel()])
    return hashlib.sha256((np.round(numbers * np.pi, 9) + 0.0).tobytes()).hexdigest()[:16]


class FileCheckpoint:
    """The `Checkpoint` of one computation, `job`, on one model. A file of any other is refused and left alone."""

    def __init__(self, path: str | os.PathLike[str], model: Model | None, job: dict[str, Any]) -> None:
        self.path = container.destination(path, "checkpoint")
        self._model, self._job = model, dict(job)
        pack(self._job)  # a job that cannot be stored fails now, not after the first hour
        self._lock = threading.Lock()
        self._next_write = -float("inf")
        self._seen: tuple[int, ...] | None = None
        self.read()

    def read(self) -> dict[str, Any] | None:
        """The progress last written, or None if there is none."""
        with self._lock:
            return self._read()

    def due(self) -> bool:
        return not self._lock.locked() and time.monotonic() >= self._next_write

    def write(self, progress: dict[str, Any]) -> None:
        with self._lock:
            if self._stamp() != self._seen:
                self._read()  # another run may have taken this name since we looked
            import h5py  # noqa: F401  (its first import is no part of the cost of a write)

            start = time.monotonic()
            value = {"model": self._model, "job": self._job, "progress": progress}
            container.write(self.path, "checkpoint", value, describe)
            self._seen = self._stamp()
            end = time.monotonic()
            self._next_write = end + max(_LEAST_PAUSE, (end - start) / _SHARE)

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _read(self) -> dict[str, Any] | None:
        stamp = self._stamp()
        if stamp is None:
            return None
        advice = "The file was left as it is: remove it, or give checkpoint= another path"
        try:
            content, value = container.read(self.path, rebuild, only="checkpoint")
        except ValueError as error:
            raise ValueError(f"cannot use the checkpoint: {error}. {advice}") from None
        if reason := self._mismatch(content, value):
            raise ValueError(f"{self.path} {reason}. {advice}")
        self._seen = stamp
        return value["progress"]

    def _mismatch(self, content: str, value: Any) -> str | None:
        if content != "checkpoint":
            return f"is a saved {content}, not a checkpoint"
        if value["model"] != self._model:
            return f"is the checkpoint of another model, {value['model'] or 'or of a scan'}"
        theirs, ours = value["job"], self._job
        differences = [
            f"{name} is {theirs.get(name)!r:.80} there and {ours.get(name)!r:.80} here"
            for name in sorted({*theirs, *ours})
            if not _same(theirs.get(name), ours.get(name))
        ]
        return f"is the checkpoint of another computation: {'; '.join(differences)}" if differences else None


def _same(one: Any, other: Any) -> bool:
    """Equality in which a list, a tuple and an array of the same numbers agree."""

    def plain(value: Any) -> Any:
        return json.loads(json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x)))

    return plain(one) == plain(other)
