"""Fixed matrices, each held in the form that suits it. They are equal by content."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array


@attrs.frozen(slots=False)
class FixedMatrix(ABC):
    rows: int
    columns: int

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """Its product with each vector along the last axis."""


@attrs.frozen(slots=False)
class Dense(FixedMatrix):
    content: bytes

    @classmethod
    def of(cls, matrix: Array) -> Dense:
        rows, columns = matrix.shape
        return cls(rows, columns, np.asarray(matrix, float).tobytes())

    @property
    def entries(self) -> Any:
        return np.frombuffer(self.content).reshape(self.rows, self.columns)

    def apply(self, values: Array) -> Array:
        return np.asarray(values @ self.entries.T)


@attrs.frozen(slots=False)
class Sparse(FixedMatrix):
    """Its fields are those of scipy's compressed rows."""

    data: bytes
    indices: bytes
    starts: bytes

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        rows, columns = matrix.shape
        matrix = matrix.tocsr()
        places = (
            part.astype(np.int64).tobytes() for part in (matrix.indices, matrix.indptr)
        )
        return cls(rows, columns, matrix.data.astype(float).tobytes(), *places)

    @cached_property
    def entries(self) -> Any:
        from scipy.sparse import csr_array

        places = (np.frombuffer(part, np.int64) for part in (self.indices, self.starts))
        fields = np.frombuffer(self.data), *places
        return csr_array(fields, shape=(self.rows, self.columns), copy=True)

    def apply(self, values: Array) -> Array:
        return np.asarray(self.entries @ values.T).T


@attrs.frozen(slots=False)
class Convolution(FixedMatrix):
    """Its entry (i, j) is ``kernel[i - j - first]``, or zero beyond the kernel.

    Here j counts the entries of the vector after that has been extended at its ends.
    """

    content: bytes
    first: int
    #: The entries that are added at each end, and `numpy.pad`'s name for how.
    margin: int = 0
    extension: str = "edge"

    @classmethod
    def of(
        cls, rows: int, columns: int, kernel: Array, first: int, *edges: Any
    ) -> Convolution:
        """Zeros at the ends of the kernel are dropped."""
        used = np.flatnonzero(kernel) if kernel.any() else [0]
        kept = kernel[used[0] : used[-1] + 1]
        return cls(rows, columns, kept.tobytes(), first + int(used[0]), *edges)

    @property
    def kernel(self) -> Array:
        return np.frombuffer(self.content)

    @cached_property
    def sources(self) -> Array:
        """Which entry each one of the extended vector is."""
        extension: Any = self.extension
        return np.asarray(np.pad(np.arange(self.columns), self.margin, extension))

    def apply(self, values: Array) -> Array:
        extended = np.atleast_2d(values)[:, self.sources]
        found, kernel = np.zeros((len(extended), self.rows)), self.kernel
        start = max(self.first, 0)
        for out, vector in zip(found[:, start:], extended, strict=True):
            whole = np.convolve(vector, kernel)[start - self.first :][: len(out)]
            out[: len(whole)] = whole
        return found.reshape(*values.shape[:-1], self.rows)


@attrs.frozen(slots=False)
class RunningSum(FixedMatrix):
    def apply(self, values: Array) -> Array:
        return np.cumsum(values, axis=-1)


@attrs.frozen(slots=False)
class GroupSums(FixedMatrix):
    """Each row sums the next few entries."""

    def apply(self, values: Array) -> Array:
        return np.asarray(
            values.reshape(*values.shape[:-1], self.rows, -1).sum(axis=-1)
        )
