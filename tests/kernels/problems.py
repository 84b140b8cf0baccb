import torch

from torch_turboamp.denoisers import Noise


def problem(shape, kind="white", frames=1, batch=2):
    """Noisy images (B, C, H, W) with edges and correlated channels, none of them contiguous."""
    channels, height, width = shape
    clean = torch.randn(batch, channels * frames, width, height).cumsum(2).cumsum(3).mT / 8
    clean = clean + clean[:, :1].sign() + 3
    mixing = torch.eye(channels * frames) + 0.2 * torch.randn(batch, *[channels * frames] * 2)
    profile = 0.2 + 2 * torch.rand(batch, 1, width, height).mT if "profile" in kind else None
    noise = Noise(
        0.05 * mixing @ mixing.mT,
        profile,
        white="aliasing" not in kind,
        estimate=clean + 0.1 * torch.randn_like(clean),
        stack=(channels, frames, 1),
    )
    return clean + 0.25 * torch.randn_like(clean), noise
