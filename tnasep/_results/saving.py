"""The `save` method of results."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, ClassVar


class Saveable:
    """The file format knows every result and so lies above them all. It hands its writer down on import."""

    _write: ClassVar[Callable[[Any, str | os.PathLike[str]], None]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to an HDF5 file that `tnasep.load` reads."""
        Saveable._write(self, path)


def write_results_with(writer: Callable[[Any, str | os.PathLike[str]], None]) -> None:
    Saveable._write = writer
