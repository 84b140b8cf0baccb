"""The layer in a model that is compiled, exported or mapped; and cuDNN's precision around it."""

import pytest
import torch
import torch.nn.functional as F
import zoo
from torch import nn

from torch_turboamp import TurboAMP, operators


def model(name, **options):
    op = zoo.build(name, (16, 16))
    return nn.Sequential(nn.Conv2d(1, 1, 1), op, TurboAMP(op, **options), nn.Conv2d(1, 1, 1))


@pytest.mark.parametrize("iterations", [None, 30])
def test_a_compiled_model_does_not_unroll_the_layer(iterations, photos):
    torch.compiler.reset()
    sizes, network, x = [], model("dct", iterations=iterations), photos((16, 16))

    def backend(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        return graph.forward

    slopes = (
        torch.autograd.grad(f(x).square().sum(), network[0].weight)
        for f in (torch.compile(network, backend=backend), network)
    )
    torch.testing.assert_close(*slopes)
    assert 0 < sum(sizes) < 300


def test_an_exported_layer_takes_any_batch(photos):
    op, x = zoo.build("dct", (16, 16)), photos((16, 16))
    layer, sizes = TurboAMP(op, iterations=1), ({0: torch.export.Dim("batch")},)
    layer.prepare()
    exported = torch.export.export(layer, (op(x),), dynamic_shapes=sizes).module()
    for y in op(x[:1]), op(torch.cat([x, x.flip(2)])):
        torch.testing.assert_close(exported(y), layer(y), atol=1e-3, rtol=0)


def test_vmap_points_to_batched(photos):
    x, layer = photos((32, 32)), TurboAMP(zoo.build("dct"), iterations=2)
    with pytest.raises(RuntimeError, match=r"operators\.batched"):
        torch.vmap(layer)(layer.operator(x))
    with pytest.raises(RuntimeError, match=r"operators\.batched"):
        torch.vmap(lambda mask, z: operators.Mask(mask)(z))(x[:, 0] > 0.5, x)


@pytest.mark.parametrize("kind", ["functions", "subclass", "physics"])
def test_other_peoples_maps_run_without_tf32(kind, photos):
    seen = []

    def blur(x):
        seen.append(torch.backends.cudnn.allow_tf32)
        return F.avg_pool2d(x, 3, 1, 1)

    class Blur(operators.Operator):
        num_measurements = 256

        def forward(self, x):
            return blur(x).flatten(-2)

        def adjoint(self, y):
            return blur(y.unflatten(-1, (16, 16)))

    class Physics:
        A = A_adjoint = staticmethod(blur)

    x = photos((16, 16))
    op = {"functions": operators.FromFunctions(blur, blur, (16, 16)), "subclass": Blur((16, 16))}
    y = blur(x) if kind == "physics" else op[kind](x)
    seen.clear()
    TurboAMP(iterations=2)(y, op.get(kind, Physics()))
    assert seen and not any(seen) and torch.backends.cudnn.allow_tf32
