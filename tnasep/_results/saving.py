"""The `save` method of results."""

from __future__ import annotations

import os


class Saveable:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to an HDF5 file that `tnasep.load` reads."""
        import tnasep  # the file format knows every result, so it lies above them all

        tnasep.save(self, path)
