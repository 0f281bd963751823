"""The symmetric product JᵀJ, where Levenberg–Marquardt spends its time."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import torch
from scipy.linalg.blas import get_blas_funcs
from torch import Tensor

STRIP = 192
LARGE = 1400  # Columns.


def gram(blocks: Iterable[Tensor]) -> Tensor:
    """JᵀJ in float64, from J's blocks of rows, multiplied in their own precision."""
    blocks = (block.detach() for block in blocks)
    first = next(blocks)
    if first.device.type != "cpu" or not first.numel():
        return sum((block.T @ block for block in blocks), first.T @ first).double()
    # SciPy's BLAS is the faster, but its idle threads then compete with torch's, which only a long product repays.
    if torch.get_num_threads() == 1 or first.shape[1] >= LARGE:
        return _by_syrk(first, blocks)
    return sum(map(_by_strips, blocks), _by_strips(first))


def _by_syrk(first: Tensor, rest: Iterable[Tensor]) -> Tensor:
    lower = np.zeros((first.shape[1],) * 2, first.numpy().dtype, order="F")
    syrk = get_blas_funcs("syrk", [lower])
    for block in map(Tensor.numpy, chain([first], rest)):
        by_rows = block.flags.c_contiguous  # Either way BLAS gets its own layout, with no copy.
        lower = syrk(1, block.T if by_rows else block, 1, lower, trans=not by_rows, lower=True, overwrite_c=True)
    upper = torch.from_numpy(lower.T).double()
    return upper + upper.T.tril(-1)


def _by_strips(jacobian: Tensor) -> Tensor:
    """Torch has no symmetric product. Multiplying only the strips up to the diagonal saves nearly as much."""
    columns = jacobian.T.contiguous()
    size = len(columns)
    result = torch.empty(size, size, dtype=torch.float64)
    for start in range(0, size, STRIP):
        stop = min(start + STRIP, size)
        strip = _product(columns[start:stop], columns[:stop])
        result[start:stop, :stop] = strip
        result[:start, start:stop] = strip[:, :start].T
    return result


def _product(left: Tensor, right: Tensor) -> Tensor:
    """left rightᵀ. oneDNN, which has single precision only, uses AVX-512 on AMD processors, where MKL does not."""
    if left.dtype == torch.float32 and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
    return left @ right.T
