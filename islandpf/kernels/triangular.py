"""Solves with a Cholesky factor, which NumPy lacks."""

from islandpf.arrays import Floats
from islandpf.kernels.bits import fma
from islandpf.kernels.jit import kernel


@kernel
def substitute(factor: Floats, right: Floats, transposed: bool) -> None:
    """Replace `right` with the solution z of L z = right, or of L' z = right."""
    size = len(factor)
    for count in range(size):
        a = size - 1 - count if transposed else count
        row = right[a]
        for b in range(a + 1, size) if transposed else range(a):
            known, entry = right[b], -(factor[b, a] if transposed else factor[a, b])
            for i in range(len(row)):
                row[i] = fma(entry, known[i], row[i])
        pivot = factor[a, a]
        for i in range(len(row)):
            row[i] /= pivot
