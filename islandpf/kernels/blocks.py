"""Run a model's program over particles, one cache-sized block at a time.

A program is a C function, `program(work, shared, count, key, first)`, compiled from the model's graph or
calling back into NumPy. Reaching it by address keeps these kernels the same for every model, so that they
are compiled once. `work` has a row for each input, normal draw, uniform draw and output, in that order,
then the program's own rows. `shared` holds what is the same for all particles, starting with the numbers of
the current step; a call with a count of zero computes the rest of it.
"""

from islandpf.arrays import Floats, Ints
from islandpf.kernels.bits import call_address
from islandpf.kernels.jit import helper, kernel, section

ADDRESS, BLOCK, INPUTS, NORMALS, UNIFORMS, OUTPUTS, STEP_WIDTH, DRAW_NORMALS, DRAW_UNIFORMS = range(9)
"""The entries of a program's layout. The last two are the addresses of `random.normal_row` and `uniform_row`."""

STRIDE = 16
"""Blocks are a multiple of this. Short ones are padded to it, since the loops' scalar tails are slow."""


@helper
def prepare(layout: Ints, work: Floats, shared: Floats, step_data: Floats) -> None:
    """Set the step's data, and compute all that follows from them alone."""
    for i in range(min(len(step_data), layout[STEP_WIDTH])):
        shared[i] = step_data[i]
    call_address(layout[ADDRESS], work.ctypes.data, shared.ctypes.data, 0, 0, 0)


@helper
def copy(source: Floats, target: Floats) -> None:
    """`target[: len(source)] = source`, without numba's slow general assignment."""
    for i in range(len(source)):
        target[i] = source[i]


@section
def run_block(layout: Ints, work: Floats, shared: Floats, inputs: Floats, first: int, count: int, key: int) -> int:
    """Run the program on `count` columns of the inputs. Return the first output's row, or -1 if it failed."""
    for row in range(layout[INPUTS]):
        copy(inputs[row][first : first + count], work[row])
    outputs, padded = layout[INPUTS] + layout[NORMALS] + layout[UNIFORMS], -(-count // STRIDE) * STRIDE
    for row in range(layout[NORMALS]):
        call_address(layout[DRAW_NORMALS], work[layout[INPUTS] + row].ctypes.data, key, row, first, padded)
    for row in range(layout[UNIFORMS]):
        call_address(layout[DRAW_UNIFORMS], work[outputs - layout[UNIFORMS] + row].ctypes.data, key, row, first, padded)
    failed = call_address(layout[ADDRESS], work.ctypes.data, shared.ctypes.data, count, key, first)
    return -1 if failed else int(outputs)


@kernel
def evaluate(
    layout: Ints, work: Floats, shared: Floats, step_data: Floats, inputs: Floats, key: int, outputs: Floats
) -> bool:
    """Fill the outputs, a column for each particle, and return whether the program succeeded."""
    prepare(layout, work, shared, step_data)
    for first in range(0, outputs.shape[1], layout[BLOCK]):
        count = min(layout[BLOCK], outputs.shape[1] - first)
        start = run_block(layout, work, shared, inputs, first, count, key)
        if start < 0:
            return False
        for row in range(len(outputs)):
            copy(work[start + row][:count], outputs[row][first:])
    return True
