"""The engine, for a trainer that moves its buffers and may keep its weights quantised."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .. import _runtime
from ..torch._ranks import engine as _ranks
from ..torch._ranks.gpu import release_cached_memory
from ._storage import QuantizedSlot, Storage, is_freed, requantize


class Engine(_ranks.Engine):
    """Calling it gives a runtime that is on the device, and has the buffers where they are now."""

    def __init__(self, storage: Storage, *arguments: Any, **keywords: Any) -> None:
        self._storage, self._flat = storage, [storage.parameters, storage.gradients]
        super().__init__(*arguments, buffers=self._flat, **keywords)  # type: ignore[misc]
        self._addresses = [buffer.data_ptr() for buffer in self._flat]
        self.quantized = {slot.index: slot for slot in storage.slots if isinstance(slot, QuantizedSlot)}
        self._outdated: dict[int, QuantizedSlot] = {}  # whose parameters are older than the buffer

    def __call__(self) -> _runtime.Runtime:
        self._storage.require_parameters()
        self.bring_back()
        return super().__call__()

    def bring_back(self) -> None:
        """A buffer that is still freed is looked for again at the next call."""
        pairs = zip(self._flat, self._addresses, strict=True)
        addresses = [before if is_freed(buffer) else buffer.data_ptr() for buffer, before in pairs]
        if addresses != self._addresses:
            self.require_movable()
        elif not self.is_offloaded:
            return
        self.reload(self._flat)
        self._addresses = addresses

    def offload(self) -> None:
        self.await_all()
        super().offload()
        release_cached_memory(self.device)

    @contextmanager
    def visiting(self) -> Iterator[_runtime.Runtime]:
        """To read or write the state, with the weights at rest. If it was offloaded, it is so afterwards."""
        was_offloaded = self.is_offloaded
        self.await_all()
        try:
            yield self()
        finally:
            if was_offloaded:
                self.offload()

    def note_new_weights(self) -> None:
        """The runtime has begun to gather them."""
        self._outdated = dict(self.quantized)

    def await_parameters(self, indices: list[int], *_: object) -> None:
        super().await_parameters(indices)
        if self._outdated:
            requantize([self._outdated.pop(index) for index in indices if index in self._outdated])

    def await_all(self) -> None:
        super().__call__().await_parameters(-1)
        requantize([*self._outdated.values()])
        self._outdated.clear()

    def quantize_masters(self) -> None:
        """Collective. Makes the weights of all ranks anew from the fp32 masters."""
        with self.visiting() as runtime:
            runtime.publish_masters()
            self.note_new_weights()
            self.await_all()
