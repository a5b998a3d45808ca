"""A function of one particle, made to run on many: compiled from its graph, or calling back into NumPy."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats, aligned
from islandpf.compiler import codegen
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.eager import Eager
from islandpf.compiler.graph import Graph
from islandpf.compiler.values import joined, lift
from islandpf.kernels import blocks, jit, samplers

Body = Callable[[Algebra], Sequence[Any]]
"""Reads its inputs from the algebra, and returns the values that make up the output rows."""

_NUMPY_BLOCK = 16384
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)


class Workspace:
    """The memory in which one thread runs one program. See `kernels.blocks`."""

    def __init__(self, layout: Sequence[int], rows: int, pitch: int, shared: Floats) -> None:
        self.layout, self.shared = np.array(layout, np.int64), shared.copy()
        self.work = aligned(rows, pitch)
        self.fault: BaseException | None = None
        self.callback: Any = None

    @property
    def block(self) -> int:
        return int(self.layout[blocks.BLOCK])

    def raise_fault(self) -> None:
        """Raise what the model raised on the NumPy path, if anything."""
        fault, self.fault = self.fault, None
        if fault is not None:
            raise fault


class Program:
    """Each particle has `inputs` and `outputs` numbers, and all of them share `step_width` more.

    A body that is not `compiled` runs on NumPy arrays, padded to the `block_size` for their number of particles.
    """

    def __init__(
        self, body: Body, inputs: int, outputs: int, step_width: int, compiled: bool, block_size: Callable[[int], int]
    ) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._body, self._step_width, self._block_size = body, step_width, block_size
        self._threads = threading.local()
        self._generated: codegen.Generated | None = None
        if compiled:
            graph = Graph()
            values = [lift(graph, value) for value in body(graph)]
            assert sum(value.width for value in values) == outputs
            self._generated = codegen.generate(graph, [value.term for value in values], inputs, self._step_width)

    def workspace(self) -> Workspace:
        """The calling thread's own."""
        try:
            space: Workspace = self._threads.space
        except AttributeError:
            space = self._threads.space = Workspace(*self._linked) if self._generated else self._interpreted()
        return space

    def __call__(self, inputs: Floats, count: int, step_data: Floats, key: int = 0) -> Floats:
        """The outputs for the first `count` columns of a C-contiguous array of inputs."""
        space, outputs = self.workspace(), np.empty((self.outputs, count))
        if not blocks.evaluate(space.layout, space.work, space.shared, step_data, inputs, key, outputs):
            space.raise_fault()
            return self.interpret(inputs[:, :count], step_data, key)  # Compiled code cannot say why it failed.
        return outputs

    def interpret(self, inputs: Floats, step_data: Floats, key: int, first: int = 0) -> Floats:
        """The same outputs, computed by NumPy."""
        count = inputs.shape[1]
        padded = self._block_size(count)
        algebra = Eager(inputs[:, np.minimum(np.arange(padded), count - 1)], step_data, key, first)
        outputs = joined([lift(algebra, value) for value in self._body(algebra)])
        return np.asarray(outputs)[:, :count]

    @functools.cached_property
    def _linked(self) -> tuple[Sequence[int], int, int, Floats]:
        """What a workspace is made of. With it, a further thread need not wait while another model compiles."""
        code = self._generated
        assert code is not None
        rows, shared = (self.inputs, code.normals, code.uniforms, self.outputs), code.shared.copy()
        with _compiling:
            layout = (_load(code.source).address, code.block, *rows, self._step_width)
            kinds = ("normal", code.normals), ("uniform", code.uniforms)
            draws = [samplers.compiled(kind).address if count else 0 for kind, count in kinds]
            for name, place in code.functions.items():
                shared[place] = samplers.compiled(name).address
        return (*layout, *draws), code.rows, code.pitch, shared

    def _interpreted(self) -> Workspace:
        rows = self.inputs + self.outputs
        block = max(_NUMPY_BLOCK * 8 // max(rows, 8) // 64 * 64, 64)
        layout = (0, block, self.inputs, 0, 0, self.outputs, self._step_width, 0, 0)
        space = Workspace(layout, rows, block, np.zeros(self._step_width))

        def run(work: int, shared: int, count: int, key: int, first: int) -> int:
            try:
                if count:
                    inputs = space.work[: self.inputs, :count]
                    space.work[self.inputs :, :count] = self.interpret(inputs, space.shared, key, first)
            except BaseException as fault:  # It cannot cross the compiled caller, so it waits here.
                space.fault = fault
                return 1
            return 0

        space.callback = _CALLBACK(run)
        space.layout[blocks.ADDRESS] = ctypes.cast(space.callback, ctypes.c_void_p).value or 0
        return space


_compiling = threading.Lock()


@functools.cache
def _load(source: str) -> Any:
    """numba caches only functions that live in a file, so the source is written to one."""
    name = "islandpf_model_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = jit.cache_folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        draft.write_bytes(source.encode())
        os.utime(draft, (0, 0))  # numba compares this time, and another process may write the same file.
        draft.replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return jit.c_function(module.program)
