"""Hooks that do not tie a model to its optimizer."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from ._storage import Slot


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


def _read_directly(module: nn.Module) -> Iterator[nn.Parameter]:
    """A module's own parameters, and those in its containers, which are never called."""
    yield from module.parameters(recurse=False)
    for child in module.children():
        if isinstance(child, nn.ParameterList | nn.ParameterDict | nn.ModuleList | nn.ModuleDict):
            yield from _read_directly(child)


def await_before_use(model: nn.Module, slots: list[Slot], wait: Callable[..., None]) -> list[Any]:
    """Makes each module call wait(indices of its parameters) before it runs, or saves or loads its state."""
    index_of = {id(slot.parameter): slot.index for slot in slots}
    handles = []
    for module in model.modules():
        if any(id(p) in index_of for p in _read_directly(module)):
            # With its children's too, which a module such as MultiheadAttention uses without calling them.
            hook = WeakHook(wait, [index_of[id(p)] for p in module.parameters() if id(p) in index_of])
            handles.append(module.register_forward_pre_hook(hook, prepend=True))
            handles.append(module.register_state_dict_pre_hook(hook))
            handles.append(module._register_load_state_dict_pre_hook(hook))
    return handles


def remove_all(handles: list[Any]) -> None:
    while handles:
        handles.pop().remove()
