"""What a signal, a fork and the end of the process would otherwise do to the engine and to gloo."""

import atexit
import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

_Holder = TypeVar("_Holder")
_HOLDERS: WeakSet[Any] = WeakSet()  # of threads and connections
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM)
_PATIENCE_SECONDS = 5.0
_WATCHED = ("State", "voluntary_ctxt_switches")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Runs Python's signal handlers after the block. One that raised inside it would leave half a step."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {n: h for n in _SIGNALS if is_main and callable(h := signal.getsignal(n))}
    caught: list[tuple[int, Any]] = []
    try:
        for number in handlers:
            signal.signal(number, lambda *call: caught.append(call))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in caught:
            handlers[number](number, frame)


def spared_in_forks(holder: _Holder) -> _Holder:
    """A forked child never frees it: that would wait for threads which only the parent has."""
    _HOLDERS.add(holder)
    return holder


def _spare_holders() -> None:
    for holder in _HOLDERS:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(holder))
    _HOLDERS.clear()


def _workers() -> dict[str, list[str]]:
    """Each worker's state, and how often it has gone to sleep."""
    found = {}
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):  # the thread has ended
            lines = (thread / "status").read_text(errors="replace").splitlines()
            status = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
            if status.get("Name", "").startswith("pt_gloo"):
                found[thread.name] = [status.get(key, "") for key in _WATCHED]
    return found


def _await_idle_gloo_workers() -> None:
    """Returns once all of them have slept through a spell in which the GIL was free.

    A worker drops its reference to a collective's tensors after the caller has seen it complete, and may need the
    GIL for that. If the interpreter has begun to shut down by then, the process aborts. destroy_process_group() does
    not join the workers while anything, such as a device mesh or an optimizer, still refers to the group.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    before = _workers()
    while before and time.monotonic() < deadline:
        time.sleep(0.005)
        now = _workers()
        if now == before and all(state.startswith("S") for state, _ in now.values()):
            return
        before = now


@atexit.register
def _at_exit() -> None:
    """After an uncaught exception the other ranks may never come, and closing NCCL would wait for them."""
    for holder in [*_HOLDERS] if hasattr(sys, "last_value") else ():
        getattr(holder, "abort", lambda: None)()
    _await_idle_gloo_workers()


os.register_at_fork(after_in_child=_spare_holders)
