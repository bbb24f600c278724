"""A stand-in for a GPU. Its tensors compute on the CPU, and refuse what CUDA's would refuse.

They call their device `meta`, since that is the one other device that every build of torch has.
"""

from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_ATEN = torch.ops.aten
_TAKE_CPU_INDICES = (_ATEN.index, _ATEN.index_put, _ATEN.index_put_, _ATEN._index_put_impl_)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"OnDevice({self.held})"


def _run(operation, arguments, keywords):
    tensors = [one for one in tree_leaves((arguments, keywords)) if isinstance(one, torch.Tensor)]
    on_device, wanted = any(isinstance(one, OnDevice) for one in tensors), keywords.get("device")
    if not on_device and wanted != DEVICE:
        return operation(*arguments, **keywords)
    if operation.overloadpacket in _TAKE_CPU_INDICES:
        tensors = [one for one in arguments if isinstance(one, torch.Tensor)]
    if operation.overloadpacket is _ATEN.copy_:
        on_device = isinstance(arguments[0], OnDevice)
    elif on_device and any(not isinstance(one, OnDevice) and one.ndim for one in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
    plain, named = tree_map(lambda one: one.held if isinstance(one, OnDevice) else one, (arguments, keywords))
    result = operation(*plain, **named | ({"device": torch.device("cpu")} if wanted else {}))
    if wanted != DEVICE and (wanted or not on_device):
        return result
    result = tree_map(lambda one: OnDevice(one) if isinstance(one, torch.Tensor) else one, result)
    return return_and_correct_aliasing(operation, arguments, keywords, result)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})


class _Constructors(TorchFunctionMode):
    """These make their tensors below the dispatcher, so they are made on the CPU and then moved."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function in (torch.tensor, torch.as_tensor) and keywords.get("device") in (DEVICE, "meta"):
            return function(*arguments, **keywords | {"device": None}).to(DEVICE)
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], OnDevice):
            return arguments[0].held.new_tensor(*arguments[1:], **keywords).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(arguments[0], OnDevice):
            index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            index = tuple(torch.tensor(one) if isinstance(one, list) else one for one in index)
            values = [one if torch.is_tensor(one) else torch.tensor(one).to(arguments[0]) for one in arguments[2:]]
            return function(arguments[0], index, *values)
        return function(*arguments, **keywords)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextmanager
def simulated_device():
    """Yields the Trainer's arguments for training on it."""
    with _Constructors(), _Operations():
        yield {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, _Accelerator())}
