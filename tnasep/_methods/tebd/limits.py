"""`max_time` and `max_memory`, as TEBD's steps meet them."""

from __future__ import annotations

from ..._model.geometry import Model
from ..._runtime.budget import MemoryMeter, check_memory
from ..._runtime.failures import OutOfTime
from ..._runtime.settings import Settings
from .tuning import length_of, n_labels

_BYTES_PER_TENSOR = 1500
"""The six small arrays of a site, without its data."""

_BYTES_PER_LABEL = 120
"""Its place in a bond, and its edges."""

_PRODUCT_OVER_FACTOR = 30
"""The data of a product with gates and of its truncation, over that of the vectors. The most is at a ring's seam."""

_TENSORS_TO_MEASURE = 7
"""A site, at the peak of building a start or of adding and measuring two copies."""

_SECONDS_PER_SWEPT_SITE = 2.5e-4

_INTERPRETER_BYTES = 1.6e7
"""What Python gains in a first solve, whatever its size. It is no part of the job."""


class Limits:
    """Each check raises `OutOfTime` or `OutOfMemory`, without a result."""

    def __init__(self, settings: Settings) -> None:
        self.workers, self._deadline = settings.workers, settings.deadline
        self.check_time = settings.deadline.check
        self._meter = MemoryMeter(settings.memory_limit)

    def check_step(self, n_tensors: int, n_bytes: float) -> None:
        """Before a stride of so many tensors, with so much data."""
        self._check("the next step", 2 * _BYTES_PER_TENSOR * n_tensors + _PRODUCT_OVER_FACTOR * n_bytes)

    def check_state(self, length: int, n_bytes: float = 0.0) -> None:
        """Before a state of this length is built or measured."""
        self.check_sweep(length)
        self._check("the next state", _TENSORS_TO_MEASURE * (_BYTES_PER_TENSOR * length + n_bytes))

    def check_sweep(self, length: int) -> None:
        """Before a sweep over the whole chain that cannot be stopped. It may pass `max_time` by half."""
        self.check_time()
        seconds = self._deadline.seconds
        if seconds is not None and _SECONDS_PER_SWEPT_SITE * length > self._deadline.left() + seconds / 2:
            raise OutOfTime(f"max_time={seconds:g} s leaves no time for the next sweep over {length} sites")

    def check_labels(self, model: Model) -> None:
        """Before a vector is built that has a part in every configuration."""
        self.check_state(length_of(model), _BYTES_PER_LABEL * n_labels(model))

    def _check(self, what: str, more: float) -> None:
        self.check_time()
        check_memory(more + max(self._meter.added() - _INTERPRETER_BYTES, 0.0), self._meter.limit, what)
