"""Dispatch modes that watch every operation, the backward pass's included."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_mfg.method.replay.trace import tensors_in

aten = torch.ops.aten


class OneDevice(TorchDispatchMode):
    """Refuse operands on two devices. As on a GPU, a CPU tensor with no dimensions counts as a number."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        operands = list(tensors_in(args, list(kwargs.values())))
        devices = {x.device.type for x in operands if x.ndim or not x.is_cpu}
        if func._schema.is_mutable and operands:
            devices.add(operands[0].device.type)
        if len(devices) > 1:
            raise RuntimeError(f"{func} mixes devices: {sorted(devices)}")
        return func(*args, **kwargs)


class Work(OneDevice):
    """Count the numbers that operations read and write, and keep the shapes of the tensors that they make."""

    # These touch only the indexed part of their first operand.
    INDEXED = (aten.index, aten.index_select, aten.gather, aten.index_put_, aten.index_add_, aten.index_copy_)

    def __init__(self):
        super().__init__()
        self.touched, self.shapes, self.dtypes = 0, set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if not func.is_view and func.overloadpacket is not aten._unsafe_view:
            read = args[1:] if func.overloadpacket in self.INDEXED else args
            made = [] if func._schema.is_mutable else list(tensors_in(result))
            self.touched += sum(x.numel() for x in tensors_in(read, made))
            self.shapes.update(tuple(x.shape) for x in made)
            self.dtypes.update(x.dtype for x in made)
        return result
