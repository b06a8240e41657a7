"""A device that holds real data, and is as strict as CUDA. ``--device simulated`` installs it.

It refuses to mix its tensors with the CPU's, to become an array, and to draw with a generator of
another device. Under TF32 it rounds the factors of float32 products, and in deterministic mode it
refuses what CUDA does. It has no sparse layouts.
"""

import functools

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

NAME, aten = "simulated", torch.ops.aten
PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmm_", "baddbmm", "baddbmm_", "matmul", "linear"}
# Copies cross devices, and an index may be on the CPU.
MAY_MIX = {
    "copy_",
    "to",
    "_to_copy",
    "type_as",
    "view_as",
    "expand_as",
    "_has_compatible_shallow_copy_type",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FACTORIES = """
    empty.memory_format empty_strided zeros ones full eye eye.m scalar_tensor arange arange.start
    arange.start_step linspace rand rand.generator randn randn.generator tril_indices triu_indices
"""
_GENERATORS = {}  # by address, and kept alive so that it stays theirs
_LIBRARY = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.is_inference() != torch.is_inference_mode_enabled():
            with torch.inference_mode(held.is_inference()):
                return cls(held)
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=f"{NAME}:0")
        tensor.held = held
        return tensor

    def tolist(self):
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    def __repr__(self):
        return f"{self.held!r} on {NAME}"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs, (_, is_composite, writes) = kwargs or {}, traits(function)
        if is_composite:
            return function.decompose(*args, **kwargs)
        result = run(function, args, kwargs)
        # This is slow, and views need no correction, since they hold views.
        return return_and_correct_aliasing(function, args, kwargs, result) if writes else result


@functools.cache
def traits(function):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    is_composite = has_kernel(function.name(), "CompositeImplicitAutograd")
    return function.overloadpacket.__name__, is_composite, function._schema.is_mutable


def unwrapped(value, function, may_mix):
    if isinstance(value, OnDevice):
        return value.held
    if isinstance(value, list | tuple):
        return [unwrapped(item, function, may_mix) for item in value]
    if isinstance(value, torch.Tensor) and value.dim() and not may_mix:
        raise RuntimeError(f"{function}: expected all tensors on the same device")
    if isinstance(value, torch._C.Generator) and value._cdata not in _GENERATORS:
        raise RuntimeError(f"{function}: expected a generator of the device {NAME}")
    return value


def wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)(map(wrapped, value))
    return OnDevice(value) if isinstance(value, torch.Tensor) else value


def run(function, args, kwargs):
    name = traits(function)[0]
    args = [
        unwrapped(value, function, name in MAY_MIX or (name in INDEXING and place == 1))
        for place, value in enumerate(args)
    ]
    kwargs = {key: unwrapped(value, function, False) for key, value in kwargs.items()}
    is_erratic = name in ("cumsum", "cumsum_") or (name.endswith("median") and len(args) > 1)
    if is_erratic and args[0].is_floating_point() and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{function} has no deterministic implementation")
    if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args[-2:] = map(to_tf32, args[-2:])
    if (device := kwargs.get("device")) is None:
        return wrapped(function(*args, **kwargs))
    result = function(*args, **kwargs | {"device": "cpu"})
    return wrapped(result) if device.type == NAME else result


def to_tf32(tensor):
    if tensor.dtype is not torch.float32:
        return tensor
    return ((tensor.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class Module(_DummyBackendModule):
    """Its global random state is the CPU's."""

    def get_rng_state(self, device):
        return torch.get_rng_state()

    def set_rng_state(self, state, device):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = torch._C.Generator("cpu")
        if torch.device(device).type == NAME:
            _GENERATORS[generator._cdata] = generator
        return generator


def copy_from(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def install():
    """Once in a process, and for good."""
    _setup_privateuseone_for_python_backend(NAME, Module())
    _LIBRARY.append(library := torch.library.Library("aten", "IMPL"))
    for name in FACTORIES.split():
        packet, _, overload = name.partition(".")
        function = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, lambda *a, f=function, **k: run(f, a, k), "PrivateUse1")
    library.impl("_copy_from", copy_from, "PrivateUse1")
    _LIBRARY.append(library := torch.library.Library("_", "IMPL"))
    library.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    torch.Generator = Generator
