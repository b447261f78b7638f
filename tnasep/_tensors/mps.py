"""Block-sparse matrix product states, and the sweeps that do not depend on a solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import blocks, contraction, truncation
from .automaton import Automaton, Rule
from .blocks import Carry, Tensor
from .contraction import Environment
from .operator import DONE, READY, Operator

UNLIMITED = 2**40

Split = Callable[[int, Tensor, Rule], tuple[Tensor, Carry]]
"""(site, centre, rule) -> the tensor to leave at the site, and what is carried on."""


_WATCH: ContextVar[Callable[[], object]] = ContextVar("watch", default=lambda: None)
_DEPENDENT, _FAINT = 1e-13, 1e-6  # the weight of what is new in a vector, and its norm beside the largest


@contextmanager
def watched(check: Callable[[], object]) -> Iterator[None]:
    """Within the block, every pass along a matrix product calls `check` at each site, and that may raise."""
    token = _WATCH.set(check)
    try:
        yield
    finally:
        _WATCH.reset(token)


@dataclass(frozen=True)
class Mps:
    """exp(`log_scale`) times the product of `tensors`, which are listed, and point, in one direction.

    The bond at either end may be larger than 1. The object then holds that many vectors.
    """

    space: Automaton
    tensors: list[Tensor]
    forward: bool = True
    log_scale: float = 0.0

    @property
    def dtype(self) -> type:
        dtype = self.tensors[0].data.dtype
        return dtype.type if self.is_single else complex if dtype.kind == "c" else float

    @property
    def is_single(self) -> bool:
        """Whether the numbers have single precision."""
        return self.tensors[0].data.dtype.char in "fF"

    @property
    def n_vectors(self) -> int:
        return int(self.tensors[-1].layout.far[1, 0])

    @property
    def n_bytes(self) -> int:
        return sum(tensor.data.nbytes for tensor in self.tensors)

    @property
    def n_entries(self) -> int:
        return sum(tensor.data.size for tensor in self.tensors)

    def bond_dimension(self) -> int:
        return max((int(tensor.layout.far[1].sum()) for tensor in self.tensors[:-1]), default=1)

    def steps(self) -> Iterator[tuple[int, Tensor, Rule]]:
        for site, tensor in zip(self.space.sites(self.forward), self.tensors, strict=True):
            _WATCH.get()()
            yield site, tensor, self.space.rule(site, self.forward)

    def as_type(self, dtype: type) -> Mps:
        return replace(self, tensors=[blocks.as_type(tensor, dtype) for tensor in self.tensors])

    def conjugate(self) -> Mps:
        return replace(self, tensors=[Tensor(layout, data.conj()) for layout, data in self.tensors])

    def pointing(self, forward: bool) -> Mps:
        if forward == self.forward:
            return self
        turned = [blocks.turned(tensor, self.space.rule(site, forward), -1) for site, tensor, _ in self.steps()]
        return replace(self, tensors=turned[::-1], forward=forward)

    def mirrored(self) -> Mps:
        """The vector of the reversed words, in a space without links."""
        rules = [rule for _, _, rule in self.steps()]
        pairs = zip(self.tensors[::-1], rules, strict=True)
        return replace(self, tensors=[blocks.turned(tensor, rule, self.space.last_label) for tensor, rule in pairs])

    def gauged(self, factors: np.ndarray) -> Mps:
        """Each word times `factors[site, letter]` for each of its letters."""
        pairs = ((tensor, factors[site, tensor.layout.edges[:, blocks.LETTER]]) for site, tensor, _ in self.steps())
        return replace(self, tensors=[blocks.scaled(*pair) for pair in pairs])

    def combined(self, coefficients: np.ndarray) -> Mps:
        """The combinations (old vector, new vector) of the vectors at the last bond."""
        mps = self.as_type(np.promote_types(self.dtype, np.complex64).type) if np.iscomplexobj(coefficients) else self
        layout, data = mps.tensors[-1]
        rule = self.space.rule(self.space.sites(self.forward)[-1], self.forward)
        layout = blocks.layout_of(rule, layout.near, blocks.end_bond(layout.far[0, 0], coefficients.shape[1]))
        last = Tensor(layout, (data.reshape(-1, len(coefficients)) @ coefficients).reshape(1, -1).astype(data.dtype))
        return replace(mps, tensors=[*mps.tensors[:-1], last])

    def swept(self, split: Split) -> Mps:
        """Sweep back from the last tensor, splitting each site but the one reached last."""
        end, log_scale, tensors = self.tensors[-1].layout.far, self.log_scale, []
        unit = np.eye(end[1, 0], dtype=self.dtype).reshape(1, -1)
        carry = Carry(end, end, np.array([0, unit.size]), unit)
        for site, tensor in zip(self.space.sites(not self.forward), self.tensors[::-1], strict=True):
            _WATCH.get()()
            rule = self.space.rule(site, not self.forward)
            centre = blocks.absorb(carry, tensor, rule)
            norm = math.sqrt(np.vdot(centre.data, centre.data).real)
            if not 0 < norm < math.inf:
                raise FloatingPointError("the vector vanished or overflowed")
            np.divide(centre.data, norm, out=centre.data)
            log_scale += math.log(norm)
            if len(tensors) == len(self.tensors) - 1:
                tensors.append(centre)
            else:
                basis, carry = split(site, centre, rule)
                tensors.append(basis)
        return Mps(self.space, tensors, not self.forward, log_scale)

    def orthonormalised(self) -> Mps:
        def split(_: int, centre: Tensor, rule: Rule) -> tuple[Tensor, Carry]:
            basis = truncation.orthonormal(centre, rule)
            return basis, blocks.project(basis, centre)

        return self.swept(split)

    def compressed(self, cutoff: float = 1e-28, max_bond: int = UNLIMITED) -> Mps:
        def split(_: int, centre: Tensor, rule: Rule) -> tuple[Tensor, Carry]:
            basis = truncation.truncated(centre, rule, cutoff, max_bond)[0]
            return basis, blocks.project(basis, centre)

        return self.orthonormalised().swept(split)

    def orthonormal_vectors(self, cutoff: float) -> Mps:
        """Orthonormal vectors of the same span, in orthonormal bases that are compressed unless `cutoff` is 0."""
        mps = self.compressed(cutoff) if cutoff else self.orthonormalised().orthonormalised()
        layout, data = mps.tensors[-1]
        rule = self.space.rule(self.space.sites(self.forward)[-1], self.forward)
        columns = data.reshape(-1, mps.n_vectors).T
        norms = np.linalg.norm(columns, axis=1, keepdims=True)
        layout = blocks.layout_of(rule, layout.near, blocks.end_bond(layout.far[0, 0]))
        centre = Tensor(layout, np.ascontiguousarray(columns / np.maximum(norms, _FAINT * norms.max())))
        last = truncation.truncated(centre, rule, _DEPENDENT, len(columns))[0]
        return Mps(self.space, [*mps.tensors[:-1], last], self.forward)

    def times(self, operator: Operator) -> Mps:
        """The exact product. Several outputs of the operator become several vectors."""
        rest = contraction.boundary(self.tensors[0].layout.near, READY if self.forward else DONE, self.dtype)
        tensors: list[Tensor] = []
        for site, tensor, rule in self.steps():
            last = len(tensors) == len(self.tensors) - 1
            tensor, rest = contraction.multiply(rest, tensor, operator.slice(site, self.forward), rule, last)
            if not tensor.data.size:
                raise FloatingPointError("the vector vanished")
            tensors.append(tensor)
        return replace(self, tensors=tensors)

    def zipped_with(self, operator: Operator, cutoff: float) -> Mps:
        """`times` for vectors in orthonormal bases, truncated site by site from the last.

        The truncation is good if the channels of the operator lead to nearly orthogonal vectors of one size.
        """
        turned, tensors = self.pointing(not self.forward), []
        near = contraction.boundary(turned.tensors[0].layout.near, READY if turned.forward else DONE, self.dtype)
        for site, tensor, rule in turned.steps():
            entries = operator.slice(site, turned.forward)
            tensors.append(contraction.multiply(near, tensor, entries, rule, True)[0])
            if len(tensors) < len(self.tensors):
                tensors[-1] = truncation.truncated(tensors[-1], rule, cutoff, UNLIMITED)[0]
                near = contraction.extend(near, tensors[-1], tensor, entries, rule, -1)
        return replace(turned, tensors=tensors).pointing(self.forward)

    def stored(self) -> dict[str, Any]:
        """Plain arrays: the bonds as (label, size) columns, and the data of all sites in a row."""
        bonds = [self.tensors[0].layout.near, *(tensor.layout.far for tensor in self.tensors)]
        return {
            "bonds": np.hstack(bonds),
            "labels_per_bond": np.array([bond.shape[1] for bond in bonds]),
            "data": np.concatenate([tensor.data[0] for tensor in self.tensors]),
            "forward": int(self.forward),
            "log_scale": self.log_scale,
        }

    @classmethod
    def restored(cls, space: Automaton, stored: dict[str, Any]) -> Mps:
        forward, data, tensors, at = bool(stored["forward"]), np.array(stored["data"]), [], 0
        parts = np.split(np.asarray(stored["bonds"], np.int64), np.cumsum(stored["labels_per_bond"])[:-1], axis=1)
        bonds = [part.copy() for part in parts]
        if len(bonds) != space.length + 1 or any((np.diff(b[0]) <= 0).any() or b[1].min() < 1 for b in bonds):
            raise ValueError("the stored matrix product does not fit its model")
        for site, near, far in zip(space.sites(forward), bonds, bonds[1:], strict=False):
            layout = blocks.layout_of(space.rule(site, forward), near, far)
            tensors.append(Tensor(layout, data[None, at : at + layout.starts[-1]].copy()))
            at += layout.starts[-1]
        if at != len(data):
            raise ValueError("the stored matrix product does not fit its bonds")
        return cls(space, tensors, forward, float(stored["log_scale"]))


def flat(space: Automaton, dtype: type = float) -> Mps:
    """The vector with 1 on every word."""
    near, tensors = blocks.end_bond(0), []
    for site in range(space.length):
        _WATCH.get()()
        labels = np.unique(space.following(site, near[0][:, None], np.arange(space.n_letters)[None, :]))
        labels = labels[labels >= 0]
        layout = blocks.layout_of(space.rule(site, True), near, np.array([labels, np.ones_like(labels)]))
        tensors.append(Tensor(layout, np.ones((1, layout.starts[-1]), dtype)))
        near = layout.far
    return Mps(space, tensors)


def environments(bra: Mps, operator: Operator, ket: Mps) -> Iterable[Environment]:
    """The environment at each bond, from the start on, without the scales. `bra` is ket: its basis is orthonormal."""
    start, dtype = READY if ket.forward else DONE, np.result_type(ket.dtype, operator.dtype).type
    near = contraction.boundary(ket.tensors[0].layout.near, start, dtype)
    identity = start if bra is ket and operator.local else -1
    yield near
    for above, (site, below, rule) in zip(bra.pointing(ket.forward).tensors, ket.steps(), strict=True):
        above, below = blocks.as_type(above, dtype), blocks.as_type(below, dtype)
        near = contraction.extend(near, above, below, operator.slice(site, ket.forward), rule, identity)
        yield near


def sandwich(bra: Mps, operator: Operator, ket: Mps) -> np.ndarray:
    """The matrix <bra_i| operator |ket_j>, for vectors held at the last bond, without the scales."""
    return sandwiches(bra, operator, ket)[1]


def sandwiches(bra: Mps, operator: Operator, ket: Mps) -> np.ndarray:
    """`sandwich` for the identity and the operator, if that comes from `with_identity`."""
    for near in environments(replace(bra), operator, ket):  # noqa: B007  (only the last is needed)
        pass
    result = np.zeros((2, near.bra[1, 0], near.ket[1, 0]), near.data.dtype)
    result[near.keys] = near.data[:-1].reshape(-1, *result.shape[1:])
    return result if ket.forward else result[::-1]
