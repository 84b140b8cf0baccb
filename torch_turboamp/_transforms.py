"""How the layer meets torch's transforms of a whole model."""

from typing import Any

import torch
from torch import Tensor, nn
from torch._C._functorch import get_unwrapped, is_batchedtensor, is_functorch_wrapped_tensor


def is_part_of_a_compiled_model() -> bool:
    """Whether ``torch.compile`` is tracing, and may leave a gap in its graph.

    It would unroll every iteration, which takes minutes. So the solve runs in such a gap.
    """
    return torch.compiler.is_dynamo_compiling() and _may_break_the_graph()


@torch.compiler.assume_constant_result
def _may_break_the_graph() -> bool:
    """Not under ``fullgraph=True`` or ``torch.export``. No public function tells."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    return not (tracer.one_graph or tracer.export or tracer.error_on_graph_break)


def refuse_vmap(*things: Any) -> None:
    """For tensors, and for modules that hold them."""
    if torch.compiler.is_compiling() or not torch._C._are_functorch_transforms_active():
        return
    for thing in things:
        tensors = (
            (*thing.parameters(), *thing.buffers()) if isinstance(thing, nn.Module) else (thing,)
        )
        if any(isinstance(x, Tensor) and _is_mapped(x) for x in tensors):
            raise RuntimeError(
                "torch_turboamp does not run under vmap, and needs none: it takes any leading "
                "dimensions. For an operator for each image, use operators.batched([op, ...])."
            )


def _is_mapped(x: Tensor) -> bool:
    return is_batchedtensor(x) or (is_functorch_wrapped_tensor(x) and _is_mapped(get_unwrapped(x)))
