"""Starts the C++ runtime on the CPU or a GPU."""

import ctypes
import json
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ... import _runtime
from ..._planner import Error
from .._describe.enums import DTYPE_CODES, PARAMETER_DTYPES
from .._describe.settings import Settings, checked, engine_settings
from . import gpu, lifetime
from .collectives import Collectives
from .ranks import Links, Ranks

_REGISTRATIONS = (None, "registered", "symmetric")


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


@dataclass(frozen=True)
class Transport:
    timeout: float
    wire: torch.dtype | None = None
    tp_wire: torch.dtype | None = None
    gathers_ahead: int = 0
    nccl_buffers: str | None = None

    def __post_init__(self) -> None:
        for keyword, dtype in (("wire", self.wire), ("tp_wire", self.tp_wire)):
            if dtype is not None and dtype not in PARAMETER_DTYPES:
                raise Error(f"{keyword} is {dtype}; it must be torch.float32 or torch.bfloat16")
        if self.nccl_buffers not in _REGISTRATIONS:
            raise Error(f'nccl_buffers is "{self.nccl_buffers}"; choose from registered, symmetric')

    def registration(self, ranks: Ranks, device: torch.device) -> int:
        """As the runtime takes it. Without NCCL there is none."""
        return _REGISTRATIONS.index(self.nccl_buffers) if gpu.is_gpu(device) and ranks.size > 1 else 0


def _without_waiting(settings: Settings, device: torch.device) -> tuple[Settings, torch.Tensor | None]:
    """Plain numbers, and apart from them a learning rate that is on the GPU, where the engine will read it."""
    lr = settings.get("lr")
    if isinstance(lr, torch.Tensor) and gpu.is_gpu(lr.device):
        return engine_settings(settings | {"lr": 0.0}), lr.detach().to(device, torch.float32)
    return engine_settings(settings), None


class Engine:
    """Calling it gives the runtime, on PyTorch's current stream."""

    def __init__(
        self,
        plan: _runtime.RankPlan,
        ranks: Ranks,
        links: Links,
        device: torch.device,
        groups: Sequence[tuple[str, Settings]],
        group_of: Mapping[int, int],
        transport: Transport,
        buffers: Sequence[torch.Tensor] = (),
        callbacks: object = None,
        part_group_of: Mapping[int, int] | None = None,
    ) -> None:
        """`groups` have their optimizers and settings. Without `buffers`, the tensors stay in place.

        `part_group_of` has the element-wise group for each tensor of which only some parts get AdamW.
        """
        self.device, on_gpu = device, gpu.is_gpu(device)
        self._stream = gpu.current_stream(device)
        self._sent = [checked(optimizer, _without_waiting(given, device)[0]) for optimizer, given in groups]
        self._rates: dict[int, torch.Tensor] = {}  # that the engine reads on the device, by group
        # Streams and tensors, since the runtime was last asked for.
        self._awaited: set[tuple[int, int]] = set()
        gpu.release_cached_memory(device)
        needs_id = on_gpu and ranks.size > 1
        tensors, held = range(plan.info().tensors), [*buffers]
        self.is_offloaded = False
        self._is_registered = bool(transport.registration(ranks, device))
        self._runtime: _runtime.Runtime | None = _runtime.Runtime(
            plan,
            settings=[json.dumps(group) for group in self._sent],
            tensor_groups=[group_of.get(index, 0) for index in tensors],
            parameters=buffers[0].data_ptr() if buffers else 0,
            gradients=buffers[1].data_ptr() if buffers else 0,
            wire=DTYPE_CODES[transport.wire] if transport.wire else 0,
            threads=0,  # OpenMP's number, which torch.set_num_threads sets
            timeout=transport.timeout,
            collectives=None if on_gpu else Collectives(links, held),
            cuda_device=device.index if on_gpu else None,
            stream=self._stream,
            nccl_id=ranks.from_rank(0, _runtime.nccl_id() if ranks.rank == 0 else b"") if needs_id else b"",
            tp_wire=DTYPE_CODES[transport.tp_wire] if transport.tp_wire else 0,
            gathers_ahead=transport.gathers_ahead,
            log_level=_log_level(),
            sgemm=_pytorch_sgemm() if _prefers_mkl() else 0,
            optimizer=callbacks,
            in_place=not buffers,
            registration=transport.registration(ranks, device),
            part_groups=[part_group_of.get(index, 0) for index in tensors] if part_group_of else [],
        )
        self._buffers = held  # after the runtime, so that they are freed after it
        lifetime.spared_in_forks(self)

    @property
    def is_open(self) -> bool:
        return self._runtime is not None

    def close(self) -> None:
        self._runtime = None

    def abort(self) -> None:
        if self._runtime is not None:
            self._runtime.abort()
        self.close()

    def require_movable(self) -> None:
        if self._is_registered:
            raise Error("buffers that NCCL has registered cannot move; leave out nccl_buffers or nccl_ub")

    def offload(self) -> None:
        """Between steps. It lets go of the buffers too, so that their owner can free them."""
        if not self.is_offloaded:
            runtime = self._on_current_stream()
            runtime.await_parameters(-1)
            runtime.offload()
            self._buffers.clear()
            self.is_offloaded = True

    def reload(self, buffers: Sequence[torch.Tensor]) -> None:
        """With the buffers where they are now, whether or not it was offloaded."""
        if self.is_offloaded:
            gpu.release_cached_memory(self.device)
        self._on_current_stream().reload(*(buffer.untyped_storage().data_ptr() for buffer in buffers))
        self._buffers[:] = buffers
        self.is_offloaded = False

    def follow(self, groups: Sequence[Settings]) -> None:
        """Sends what has changed in the groups' own settings."""
        runtime = self._on_current_stream()
        for number, (given, sent) in enumerate(zip(groups, self._sent, strict=True)):
            settings, rate = _without_waiting(given, self.device)
            if rate is not None:
                self._rates[number] = rate
                runtime.set_lr_address(number, rate.data_ptr())
            elif self._rates.pop(number, None) is not None:
                runtime.set_lr_address(number, 0)
            for key, value in settings.items():
                if value != sent[key]:
                    if isinstance(sent[key], str):
                        raise Error(f"{key} cannot change during a run: it is {sent[key]}, not {value}")
                    runtime.set(number, key, float(value))
                    sent[key] = value

    @contextmanager
    def at_work(self) -> Iterator[_runtime.Runtime]:
        """For anything collective. The engine's warnings follow it."""
        with lifetime.uninterrupted(), gpu.current(self.device):
            yield (runtime := self())
        while message := runtime.take_warning():
            warnings.warn(message, RuntimeWarning, stacklevel=5)

    def await_parameters(self, indices: list[int], *_: object) -> None:
        """A hook. Each change of stream makes one wait for the other, so it leaves out the waits already made."""
        stream = gpu.current_stream(self.device)
        if due := [index for index in indices if (stream, index) not in self._awaited]:
            with self._shielded():
                for index in due:
                    self._on_current_stream().await_parameters(index)
                    self._awaited.add((stream, index))

    def gradient_ready(self, index: int) -> None:
        with self._shielded():
            self().gradient_ready(index)

    def _shielded(self) -> AbstractContextManager[None]:
        """For hooks. Only on the CPU does the engine call back into Python, where a signal's handler could raise."""
        return nullcontext() if gpu.is_gpu(self.device) else lifetime.uninterrupted()

    def __call__(self) -> _runtime.Runtime:
        self._awaited.clear()  # the caller may start new gathers
        return self._on_current_stream()

    def _on_current_stream(self) -> _runtime.Runtime:
        if self._runtime is None:
            raise RuntimeError(
                "a newer canzona optimizer has taken over these parameters, or the process is exiting"
            )
        if (stream := gpu.current_stream(self.device)) != self._stream:
            self._runtime.set_stream(stream)
            self._stream = stream
        return self._runtime
