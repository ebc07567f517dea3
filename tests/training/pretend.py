"""A pretend accelerator. Its tensors say that they are on `meta`, and keep their values inside.

It refuses what CUDA or MPS would refuse, and lists the operations at which a host would wait.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_MISSING_ON_MPS = {"frexp", "erfc", "index_copy", "index_copy_", "linalg_qr", "linalg_cholesky_ex"}
_MISSING_ON_MPS |= {"_linalg_slogdet", "_linalg_solve_ex", "_linalg_eigh", "_linalg_det"}
_READ_VALUES = {"_local_scalar_dense", "nonzero", "masked_select", "bincount", "equal", "_unique2"}
_READ_VALUES |= {"unique_consecutive", "unique_dim", "repeat_interleave", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def tree_map(change, tree):
    """As torch's own, which takes most of a test's time, for what an operation takes and gives."""
    if isinstance(tree, dict):
        return {key: tree_map(change, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)([tree_map(change, item) for item in tree])
    return change(tree) if isinstance(tree, torch.Tensor) else tree


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("the device has no float64")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        tensor.inner = inner
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("a tensor has outlived its pretend device")


class _Operations(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, dict(kwargs or {})
        tree_map((tensors := []).append, (args, kwargs))
        reads_device, target = any(isinstance(x, Pretend) for x in tensors), kwargs.get("device")
        lands_on_device = target == DEVICE if target else reads_device
        if not reads_device and not lands_on_device:
            return operation(*args, **kwargs)
        if name in _MISSING_ON_MPS:
            raise NotImplementedError(f"MPS has no {name} in torch 2.6")
        from_host = any(not isinstance(x, Pretend) and x.ndim for x in tensors)
        if name in ("_to_copy", "copy_"):
            lands_on_device = isinstance(args[0], Pretend) if name == "copy_" else lands_on_device
            blocks = not (kwargs.get("non_blocking") or any(args[2:]))
            waits = not lands_on_device or (not isinstance(tensors[-1], Pretend) and blocks)
        elif name in _INDEXING and isinstance(args[0], Pretend):
            waits = from_host or any(x is not None and x.dtype == torch.bool for x in args[1])
        elif from_host:
            raise RuntimeError(f"{name} mixes tensors of the host and of the device")
        else:
            waits = name in _READ_VALUES
        self.waits += [name] * waits

        wrappers = {id(x.inner): x for x in tensors if isinstance(x, Pretend)}
        kwargs |= {"device": torch.device("cpu")} if target else {}
        args, kwargs = tree_map(lambda x: x.inner if isinstance(x, Pretend) else x, (args, kwargs))

        def wrapped(x):
            if not lands_on_device:
                return x
            if id(x) not in wrappers:
                return Pretend(x)
            same = wrappers[id(x)]
            return same if same.shape == x.shape else Pretend(x)

        return tree_map(wrapped, operation(*args, **kwargs))


class _Constructors(TorchFunctionMode):
    """torch drops the values of a tensor that is made on `meta`, so these go through the host."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and isinstance(args[0], Pretend):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


@contextlib.contextmanager
def pretend_device():
    """Inside, `DEVICE` works. Gives the list of the waits so far."""
    waits = []
    with _Constructors(), _Operations(waits):
        yield waits
