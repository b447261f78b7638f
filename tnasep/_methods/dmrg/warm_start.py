"""Starting from the vectors of an earlier level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._results.level import Level
from ..._tensors import assembly
from ..._tensors.blocks import Tensor
from ..._tensors.mps import Mps
from . import tuning
from .estimates import distances
from .pencil import Pencil
from .side import Side


def join(warm: Level, sides: Sequence[Side], pencil: Pencil, separation: float, least_cutoff: float) -> None:
    """Put the vectors of `warm` in place of those of the nearest level, if they fit the problem and are finer."""
    problem = pencil.problem
    vectors = problem.from_lattice(warm)
    if vectors is None or not warm.history:
        return
    value = warm.value if warm.momentum == problem.momentum else warm.value.conjugate()
    index = int(np.abs(pencil.values - value).argmin())
    cutoff = max(warm.history[-1]["cutoff"], least_cutoff)
    mismatch = abs(pencil.values[index] - value) / max(abs(value.real), 1e-300)
    if mismatch > tuning.WARM_REACH:
        return
    if warm.model != problem.encoding.model:
        cutoff = max(cutoff, tuning.WARM_LOSS * mismatch**2 / problem.encoding.length)
    if cutoff >= sides[0].cutoff:
        return
    pairs = zip(sides, vectors, pencil.combinations(index), strict=False)
    blocks = [_exchanged(side.state.as_type(problem.dtype), old, new, cutoff) for side, new, old in pairs]
    if any(block.n_vectors != len(pencil.overlap) for block in blocks):
        return
    # A start that is not the level it seems to be must not push that one out of the block.
    moves = distances(pencil.values, Pencil(problem, blocks[0], blocks[-1]).values)
    if moves.max() <= tuning.WARM_REACH * min(separation, abs(value.real)):
        fall = sides[0].cutoff / cutoff
        for side, block in zip(sides, blocks, strict=True):
            side.cutoff = max(side.cutoff / fall, least_cutoff)
            side.start_from(block)


def _exchanged(block: Mps, old: np.ndarray, new: Mps, cutoff: float) -> Mps:
    """The block with `new` for its combination `old`. A real block exchanges a conjugate pair."""
    parts = [new]
    if block.dtype is float:
        parts = _real_parts(new)[: 1 + np.iscomplexobj(old)]
        old = np.hstack([old.real, old.imag])
    rest = np.linalg.svd(old)[0][:, len(parts) :]
    parts += [block.combined(column[:, None]) for column in rest.T]
    return assembly.stacked(parts).orthonormal_vectors(cutoff / tuning.MOST_FALL)


def _real_parts(vector: Mps) -> list[Mps]:
    """The real and the imaginary part of a vector of which only the tensor at one end is complex."""
    vector = vector.pointing(not vector.forward) if vector.tensors[0].data.imag.any() else vector
    *front, last = (Tensor(layout, data.real.copy()) for layout, data in vector.tensors)
    imaginary = Tensor(last.layout, vector.tensors[-1].data.imag.copy())
    return [replace(vector, tensors=[*front, end]) for end in (last, imaginary) if end.data.any()]
