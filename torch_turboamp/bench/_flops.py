"""Counting floating-point operations. `count_flops` is the one place where that is done."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

# Operations that move, choose, compare or create values, by their names in ATen.
_FREE_NAMES = """
    _assert_async _assert_scalar _conj_physical _cuda_version _linalg_check_errors
    _local_scalar_dense _to_copy _unsafe_index _unsafe_view all amax amin aminmax any arange argmax
    argmin bernoulli bucketize cat clone complex conj_physical constant_pad_nd copy count_nonzero
    cummax cummin diag_embed embedding empty empty_like empty_strided eq eye fft_fftfreq
    fft_rfftfreq fill flip full full_like gather ge gt im2col index index_copy index_fill index_put
    index_select kthvalue le linspace lt masked_fill masked_scatter masked_select max
    max_pool2d_with_indices max_pool3d_with_indices median min nanmedian ne new_empty
    new_empty_strided new_full new_ones new_zeros nonzero normal ones ones_like pixel_shuffle
    pixel_unshuffle rand rand_like randn randn_like reflection_pad1d reflection_pad2d
    reflection_pad3d repeat replication_pad1d replication_pad2d replication_pad3d resize roll
    scalar_tensor scatter searchsorted set sort sparse_compressed_tensor squeeze stack t topk
    transpose tril triu uniform unsqueeze upsample_nearest1d upsample_nearest2d upsample_nearest3d
    where zero zeros zeros_like
"""
_FREE = frozenset(_FREE_NAMES.split())
# Operations for each number that comes in, and for each that goes out.
_PER_INPUT = {
    **dict.fromkeys(["cumprod", "cumsum", "mean", "nansum", "prod", "sum"], 1),
    **dict.fromkeys(["_adaptive_avg_pool2d", "col2im"], 1),
    **dict.fromkeys(["cudnn_batch_norm", "linalg_vector_norm", "native_batch_norm"], 2),
    **dict.fromkeys(["logsumexp", "std", "std_mean", "var", "var_mean"], 3),
    **dict.fromkeys(["_log_softmax", "_softmax"], 4),
    **dict.fromkeys(["native_group_norm", "native_layer_norm"], 7),
}
_PER_OUTPUT = {
    **dict.fromkeys(["_prelu_kernel", "abs", "floor_divide", "gelu", "leaky_relu", "polar"], 1),
    **dict.fromkeys(["hardswish", "hardtanh", "softplus", "softshrink"], 1),
    **dict.fromkeys(["addcdiv", "addcmul", "lerp"], 3),
    "upsample_bilinear2d": 8,
    "upsample_bicubic2d": 32,
}
# Where the two factors of each matrix product start among its arguments.
_PRODUCTS = {
    **dict.fromkeys(["bmm", "dot", "mm", "mv", "vdot"], 0),
    **dict.fromkeys(["_sparse_addmm", "addmm", "addmv", "baddbmm"], 1),
}
# Of each n x n matrix, in units of n^3 (Golub and Van Loan).
_FACTORISATIONS = {"_linalg_eigh": 9, "linalg_cholesky_ex": 1 / 3, "linalg_inv_ex": 2}


class Flops(NamedTuple):
    total: int
    products: int  # Matrix products, convolutions and attention: what counters of networks report.
    uncounted: list[str]  # Work that was seen and has no rule. If any, the total is too low.


def count_flops(function: Callable[[], Any]) -> Flops:
    """The arithmetic of one call, with a multiply-add as two operations.

    Only what passes through torch's dispatcher is seen, so compiled kernels that bypass it must
    stand aside during this call.
    """
    with _Counter() as counter, _NumpyWatch(counter.uncounted):
        function()
    total = counter.products + counter.others
    return Flops(round(total), round(counter.products), sorted(counter.uncounted))


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.products = self.others = 0.0
        self.uncounted: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        if name not in _FREE and name not in _PER_INPUT and name not in _PER_OUTPUT:
            with self:  # Under inference mode, operations such as conv2d arrive whole.
                out = func.decompose(*args, **kwargs)
            if out is not NotImplemented:
                return out
        out = func(*args, **kwargs)
        if func.is_view or name in _FREE or not _numbers(out):
            return out
        if (count := _product(name, func, args, kwargs, out)) is not None:
            self.products += count
        elif (count := _other(name, func, args, out)) is not None:
            self.others += count
        else:
            self.uncounted.add(name)
        return out


class _NumpyWatch(TorchFunctionMode):
    """Notes values that leave torch. Any such mode also keeps transformers off their fused path."""

    def __init__(self, uncounted: set[str]) -> None:
        super().__init__()
        self.uncounted = uncounted

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.numpy, Tensor.__array__):
            self.uncounted.add("NumPy")
        return func(*args, **(kwargs or {}))


def _product(name: str, func: Any, args: Any, kwargs: Any, out: Any) -> float | None:
    if name in _PRODUCTS:
        left, right = args[_PRODUCTS[name] :][:2]
        terms = out.numel() * left.shape[-1]
        for factor in (left, right):
            if factor.layout != torch.strided:
                terms = terms * factor._nnz() / factor.numel()
        count = 2 * terms
    elif name == "_scaled_dot_product_flash_attention_for_cpu":
        query, key = args[:2]
        count = 2 * (query.numel() + out[0].numel()) * key.shape[-2]
    elif func.overloadpacket in flop_registry:
        count = flop_registry[func.overloadpacket](*args, **kwargs, out_val=out)
    else:
        return None
    return count * (4 if args[0].is_complex() else 1)


def _other(name: str, func: Any, args: Any, out: Any) -> float | None:
    if name in _PER_INPUT:
        return _PER_INPUT[name] * _numbers(args[0])
    if name in _PER_OUTPUT or torch.Tag.pointwise in func.tags:
        if name == "mul" and all(isinstance(a, Tensor) and a.is_complex() for a in args):
            return 6 * out.numel()
        return _PER_OUTPUT.get(name, 1) * _numbers(out)
    if name in ("_fft_c2c", "_fft_r2c", "_fft_c2r"):
        signal = out if name == "_fft_c2r" else args[0]
        return 2.5 * _numbers(signal) * math.log2(math.prod(signal.shape[d] for d in args[1]))
    if name in ("index_add", "scatter_add"):
        return _numbers(args[3])
    if name == "avg_pool2d":
        return _numbers(out) * args[1][0] * args[1][-1]
    if name in _FACTORISATIONS or name == "linalg_solve_triangular":
        size = _FACTORISATIONS[name] * args[0].numel() if name in _FACTORISATIONS else out.numel()
        return size * args[0].shape[-1] * (4 if args[0].is_complex() else 1)
    return None


def _numbers(values: Any) -> int:
    """Real floating-point numbers, of which a complex value has two."""
    tensors = [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
    return sum(t.numel() * (2 if t.is_complex() else t.is_floating_point()) for t in tensors)
