"""Stop a model on the NumPy path that may never return."""

import ctypes
import threading

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import Value
from islandpf.models.dynamics import PythonDynamics
from islandpf.models.law import Distribution
from islandpf.models.model import Model
from islandpf.models.signature import Part, Signature


class Interrupted(BaseException):
    """No `Exception`, so that a model does not catch it by mistake."""


class InterruptibleDynamics(PythonDynamics):
    """It knows which threads are in the user's code, where alone an exception at any moment does us no harm."""

    def __init__(self, model: Model, signature: Signature) -> None:
        super().__init__(model, signature)
        self._lock, self._inside, self._interrupted = threading.Lock(), set[int](), False

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        with self._lock:
            if self._interrupted:
                raise Interrupted
            self._inside.add(threading.get_ident())
        try:
            return super().stated_laws(part, algebra, state)
        finally:
            with self._lock:
                self._inside.discard(threading.get_ident())

    def interrupt(self) -> None:
        """For good. A thread that is in a call of compiled code notices only when that returns."""
        with self._lock:
            self._interrupted = True
            while self._inside:
                thread = ctypes.c_ulong(self._inside.pop())
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Interrupted))
