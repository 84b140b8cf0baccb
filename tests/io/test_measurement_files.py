import json
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.io import load_measurement, read_image
from torch_turboamp.io.measurement import VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
OPERATORS = ("dct", "gaussian", "hadamard", "block", "fourier", "mask")
LATER = ("binary", "signs", "multicoil", "ct", "blur", "box-blur", "downsample", "lensless")


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", [*OPERATORS, "hadamard-cake", *LATER])
def test_every_version_still_describes_its_operator(version, name):
    y, operator = load_measurement(FIXTURES / f"measurement-v{version}" / f"{name}.npz")
    torch.testing.assert_close(operator(read_image(FIXTURES / "disc.png")[None]), y)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(version=VERSION + 1), "upgrade"),
        (lambda d: d.pop("operator"), "damaged"),
        (lambda d: d.update(value_range=[1, 1]), "must rise"),
        (lambda d: d["operator"].update(seed=4), "not the one that measured it"),
        (lambda d: d["operator"].update(ratio=0.1), "expected 1x"),
        (lambda d: d["operator"].update(name="radon"), "unknown operator"),
        (lambda d: d["operator"].update(shape=[10**6, 10**6]), "over the limit"),
        (lambda d: d["operator"].update(shape=[1024, 1024], name="gaussian"), "--operator dct"),
    ],
)
def test_bad_description_is_refused(tmp_path, change, cause):
    with np.load(FIXTURES / "measurement-v1" / "dct.npz", allow_pickle=False) as file:
        y, description = file["y"], json.loads(file["turboamp"].item())
    change(description)
    np.savez(tmp_path / "bad.npz", y=y, turboamp=json.dumps(description))
    with pytest.raises(ValueError, match=f"bad.npz: .*{cause}"):
        load_measurement(tmp_path / "bad.npz")


@pytest.mark.parametrize("name", OPERATORS)
def test_ratio(name):
    spec = OperatorSpec(name, (16, 24), 0.25, block_size=8)
    assert spec.build().num_measurements == spec.num_measurements == 96


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_noise_has_the_snr(dtype):
    y = torch.randn(2, 20000, dtype=dtype) * torch.tensor([[1], [50]])
    noisy, variance = add_noise(y, 20, seed=1)
    power = (noisy - y).abs().square().mean(-1)
    torch.testing.assert_close(power, torch.tensor([0.01, 25]), rtol=0.05, atol=0)
    torch.testing.assert_close(power, variance, rtol=0.05, atol=0)
