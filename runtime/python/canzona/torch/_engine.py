"""Starts the C++ runtime on the CPU or a GPU."""

import ctypes
import json
import logging
from pathlib import Path
from typing import Any

import torch

from .. import _runtime
from ._collectives import Collectives
from ._enums import DTYPE_CODES
from ._ranks import Links
from ._rule import Callbacks, Rule
from ._setup import Setup
from ._storage import Storage


def _log_level() -> int:
    """Off until the program gives the logger a level, or asks any logger above it for INFO."""
    logger = logging.getLogger("canzona")
    if logger.level == logging.NOTSET and not logger.isEnabledFor(logging.INFO):
        return 0
    return sum(map(logger.isEnabledFor, (logging.ERROR, logging.WARNING, logging.INFO, logging.DEBUG)))


def _prefers_mkl() -> bool:
    """MKL is tuned for Intel's processors. The choice goes by no timing, so that a run repeats bit for bit."""
    try:
        with open("/proc/cpuinfo") as lines:
            return "GenuineIntel" in lines.read(200)
    except OSError:
        return False


def _pytorch_sgemm() -> int:
    """The address of MKL's product inside PyTorch, or 0 if it has none."""
    library = Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"
    if not (torch.backends.mkl.is_available() and library.exists()):
        return 0
    function: Any = getattr(ctypes.CDLL(str(library)), "sgemm_", None)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Engine:
    """Calling it gives the runtime, on PyTorch's current stream."""

    def __init__(
        self,
        setup: Setup,
        links: Links,
        storage: Storage,
        settings: list[dict[str, Any]],
        group_of: dict[int, int],
        wire: torch.dtype,
        timeout: float,
        tp_wire: torch.dtype | None = None,
        gathers_ahead: int = 0,
        rule: Rule | None = None,
    ) -> None:
        self._device = setup.device
        cuda, ranks = setup.device.type == "cuda", setup.ranks
        self._stream = self._current_stream()
        # Streams and tensors, since the runtime was last asked for.
        self._awaited: set[tuple[int, int]] = set()
        self.is_open = True
        if cuda:
            torch.cuda.empty_cache()  # the parameters' old memory, which cudaMalloc cannot otherwise have
        self._runtime = _runtime.Runtime(
            setup.rank_plan,
            settings=[json.dumps(group) for group in settings],
            tensor_groups=[group_of.get(index, 0) for index in range(setup.rank_plan.info().tensors)],
            parameters=storage.parameters.data_ptr(),
            gradients=storage.gradients.data_ptr(),
            wire=DTYPE_CODES[wire],
            threads=0,  # OpenMP's number, which torch.set_num_threads sets
            timeout=timeout,
            collectives=None if cuda else Collectives(links, [storage.parameters, storage.gradients]),
            cuda_device=setup.device.index if cuda else None,
            stream=self._stream,
            nccl_id=ranks.from_rank(0, _runtime.nccl_id() if ranks.rank == 0 else b"")
            if cuda and ranks.size > 1
            else b"",
            tp_wire=DTYPE_CODES[tp_wire or wire],
            gathers_ahead=gathers_ahead,
            log_level=_log_level(),
            sgemm=_pytorch_sgemm() if _prefers_mkl() else 0,
            optimizer=rule and Callbacks(rule, setup.device),
            in_place=False,
        )
        self._storage = storage  # after the runtime, so that it is freed after it

    def _current_stream(self) -> int:
        return torch.cuda.current_stream(self._device).cuda_stream if self._device.type == "cuda" else 0

    def close(self) -> None:
        self.is_open = False
        del self._runtime

    def await_parameters(self, indices: list[int], *_: object) -> None:
        """A hook. Each change of stream makes one wait for the other, so it leaves out the waits already made."""
        stream = self._current_stream()
        for index in indices:
            if (stream, index) not in self._awaited:
                self._on_current_stream().await_parameters(index)
                self._awaited.add((stream, index))

    def __call__(self) -> _runtime.Runtime:
        self._awaited.clear()  # the caller may start new gathers
        return self._on_current_stream()

    def _on_current_stream(self) -> _runtime.Runtime:
        if not self.is_open:
            raise RuntimeError("a newer canzona optimizer has taken over these parameters")
        if (stream := self._current_stream()) != self._stream:
            self._runtime.set_stream(stream)
            self._stream = stream
        return self._runtime
