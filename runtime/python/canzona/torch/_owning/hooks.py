"""Hooks that do not tie a model to its optimizer."""

import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .._describe.model import Model
from .._ranks.engine import Engine
from .storage import Slot


class WeakHook:
    """Calls a method for as long as its object lives. In a copied or pickled model it does nothing."""

    def __init__(self, method: Callable[..., Any] | None = None, *arguments: object) -> None:
        self._method = weakref.WeakMethod(method) if method else lambda: None
        self._arguments = arguments

    def __call__(self, *more: object) -> Any:
        method = self._method()
        return method(*self._arguments, *more) if method else None

    def __reduce__(self) -> tuple[type["WeakHook"], tuple[()]]:
        return WeakHook, ()


_READERS: "weakref.WeakSet[Readers]" = weakref.WeakSet()


def _while_tracing() -> None:
    for readers in _READERS:
        readers.note_compiled()


_while_tracing._dynamo_marked_constant = True  # type: ignore[attr-defined]  # Dynamo calls it, and does not trace it


class ForwardHook:
    def __init__(self, wait: WeakHook) -> None:
        self.wait = wait

    def __call__(self, _module: nn.Module, *_inputs: object) -> None:
        if torch.compiler.is_dynamo_compiling():
            _while_tracing()
        else:
            self.wait()


_ForwardHook = ForwardHook  # its name in pickled models


def _read_directly(module: nn.Module) -> Iterator[nn.Parameter]:
    """A module's own parameters, and those in its containers, which are never called."""
    yield from module.parameters(recurse=False)
    for child in module.children():
        if isinstance(child, nn.ParameterList | nn.ParameterDict | nn.ModuleList | nn.ModuleDict):
            yield from _read_directly(child)


class Readers:
    """Makes each module await its parameters before it runs, or saves or loads its state.

    Compiled code cannot wait in its middle, and code traced for one module also serves its likes. So once any has been
    traced, each step awaits all parameters.
    """

    def __init__(
        self, model: Model, slots: list[Slot], engine: Engine, hook: type[ForwardHook] = ForwardHook
    ) -> None:
        self._engine = engine
        self._indices = [slot.index for slot in slots]
        self._is_compiled = False
        self.handles: list[Any] = []
        index_of = {id(slot.parameter): slot.index for slot in slots}
        for module in model.modules:
            if any(id(p) in index_of for p in _read_directly(module)):
                # With its children's too, which a module such as MultiheadAttention uses without calling them.
                indices = [index_of[id(p)] for p in module.parameters() if id(p) in index_of]
                wait = WeakHook(engine.await_parameters, indices)
                self.handles.append(module.register_forward_pre_hook(hook(wait), prepend=True))
                self.handles.append(module.register_state_dict_pre_hook(wait))
                self.handles.append(module._register_load_state_dict_pre_hook(wait))
        _READERS.add(self)
        if "torch._dynamo" in sys.modules:
            torch._dynamo.reset_code_caches()  # what was compiled before would never see the hooks

    def note_compiled(self) -> None:
        if self._engine.is_open:
            self._is_compiled = True
            self.await_compiled()

    def await_compiled(self) -> None:
        if self._is_compiled:
            self._engine.await_parameters(self._indices)


def remove_all(handles: list[Any]) -> None:
    while handles:
        handles.pop().remove()
