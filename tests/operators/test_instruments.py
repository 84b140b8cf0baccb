"""What every instrument's operator promises, on each path through its code."""

import copy
import pickle

import pytest
import torch
import zoo
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck

from torch_turboamp import TurboAMP

each = pytest.mark.parametrize("name", zoo.INSTRUMENTS)


def image(op, *lead, dtype=torch.float64):
    return torch.rand(
        *lead, *op.image_shape, dtype=dtype.to_complex() if op.complex_image else dtype
    )


def dot(a, b):
    return (a.conj() * b).real.sum()


@each
@pytest.mark.parametrize("shape", [(8, 12), (9, 7)])
def test_adjoint_and_declared_forms(name, shape, device):
    op = zoo.INSTRUMENTS[name](shape).to(device, torch.float64)
    x = image(op, 2, 3).to(device)
    y = torch.randn_like(op(x))
    assert y.shape == (2, 3, op.num_measurements) and y.is_complex() == op.complex_measurements
    torch.testing.assert_close(dot(op(x), y), dot(x, op.adjoint(y)))

    maps = op.orthogonal_maps(torch.float64)
    z = maps.rotate(y) if maps.rotate else y
    torch.testing.assert_close(maps.forward(x), maps.rotate(op(x)) if maps.rotate else op(x))
    if "whitening" in op.state_dict():  # which is not undone
        y = (op.whitening @ y.unflatten(-1, (len(op.whitening), -1))).flatten(-2)
        torch.testing.assert_close(dot(maps.forward(x), z), dot(x, maps.adjoint(z)))
    else:
        torch.testing.assert_close(maps.adjoint(z), op.adjoint(y))
    if maps.rotate and maps.freedom is None:
        torch.testing.assert_close(maps.rotate_back(z), y)
    if maps.gram is not None:
        torch.testing.assert_close(maps.forward(maps.adjoint(z)), maps.gram * z)
    torch.testing.assert_close(op(op.pseudo_inverse(op(x))), op(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["circular", "strided", "per-channel", "spectral", "complex"])
def test_these_have_a_closed_form(name):
    assert zoo.INSTRUMENTS[name]((8, 12)).orthogonal_maps(torch.float32).gram is not None


@each
def test_batches_copies_and_casts(name):
    op = zoo.INSTRUMENTS[name]((8, 12))
    x = image(op, 2, 3, dtype=torch.float32)
    y = op(x)
    torch.testing.assert_close(y[1, 2], op(x[1, 2]))
    assert op.adjoint(op(x[:0])).shape == x[:0].shape
    op.prepare()
    for twin in copy.deepcopy(op), pickle.loads(pickle.dumps(op)):
        assert torch.equal(twin(x), y)
        torch.testing.assert_close(twin.to(torch.float64).float()(x), y)
    arrays = ("mask",) if name.startswith("weighted") else ARRAYS
    twin.load_state_dict({k: 2 * v if k in arrays else v for k, v in op.state_dict().items()})
    torch.testing.assert_close(twin(x), 2 * y if set(arrays) & set(op.state_dict()) else y)


ARRAYS = "maps", "kernel", "masks", "values", "matrix"


@each
def test_gradients_reach_the_image_and_the_operator(name):
    op = zoo.INSTRUMENTS[name]((8, 12)).double()
    x = image(op, 1).requires_grad_()
    assert gradcheck(lambda x: op.adjoint(op(x)), x, fast_mode=True)
    for key in set(ARRAYS) & set(op.state_dict()):

        def measure(array, key=key):
            setattr(op, key, array)
            return op.adjoint(op(x.detach()))

        assert gradcheck(measure, getattr(op, key).clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["coils-rows", "strided", "spectral", "sparse", "complex"])
def test_gradients_pass_through_the_layer(name):
    op = zoo.INSTRUMENTS[name]((8, 12)).double()
    y, layer = op(image(op, 1)).requires_grad_(), TurboAMP(op, iterations=2)
    step, weights = 1e-6 * torch.randn_like(y), image(op, 1)
    (gradient,) = torch.autograd.grad(dot(weights, layer(y)), y)
    with torch.no_grad():
        change = dot(weights, layer(y + step) - layer(y - step)) / 2
    torch.testing.assert_close(dot(gradient, step), change, rtol=1e-3, atol=0)


def on_fake_cuda(op):
    for key, buffer in op._buffers.items():
        op._buffers[key] = torch.empty(buffer.shape, dtype=buffer.dtype, device="cuda")


@each
def test_fake_cuda_never_leaves_the_device(name):
    """A fake tensor raises on a stray CPU tensor, and on any read by the host."""
    op = zoo.INSTRUMENTS[name]((8, 12))
    dtype = image(op, dtype=torch.float32).dtype
    with FakeTensorMode():
        on_fake_cuda(op)
        x = torch.empty(2, *op.image_shape, dtype=dtype, device="cuda")
        y, maps = op(x), op.orthogonal_maps(torch.float32)
        z = maps.rotate_back(maps.rotate(y)) if maps.rotate else y
        results = op.adjoint(z), maps.adjoint(maps.forward(x))
    assert all((r.device.type, r.shape) == ("cuda", x.shape) for r in results)


def test_state_dict_keys_are_frozen():
    names = "coils-rows", "zero", "video", "sparse"
    assert [" ".join(zoo.INSTRUMENTS[name]((8, 8)).state_dict()) for name in names] == [
        "mask maps",
        "kernel",
        "masks",
        "values columns row_starts order rows column_starts",
    ]


@pytest.mark.parametrize("name", ["coils-rows", "spectral", "fan-beam", "frames-rows"])
def test_the_layer_stays_on_fake_cuda(name):
    op = zoo.INSTRUMENTS[name]((8, 12))
    y, layer = op(image(op, 2, dtype=torch.float32)), TurboAMP(op, iterations=2)
    with FakeTensorMode():
        on_fake_cuda(op)
        assert layer(torch.empty(y.shape, dtype=y.dtype, device="cuda")).device.type == "cuda"
