"""A k-space mask learned through the layer, at a fixed number of samples.

It starts from the variable-density mask. Give a folder of MR slices as --images.
"""

import torch
from example_data import arguments, load
from torch import Tensor, nn
from tqdm import tqdm

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.spec import build_operator

SIDE, RATIO, SIGMA = 64, 0.15, 0.01
# A reading of weight zero has no gradient. So in training, one that is left out keeps this share of
# its power, which leaves it mostly noise.
LEAK = 0.002


def main() -> None:
    args = arguments(__doc__, steps=200)
    loader, held_out = load(args.images, SIDE, args.steps, whole=args.images is not None)
    held_out = held_out.to(args.device)
    usual = build_operator("fourier", (SIDE, SIDE), RATIO).mask.to(args.device)
    budget, scores = int(usual.sum()), nn.Parameter(4.0 * usual)

    def recover(layer: TurboAMP, x: Tensor, mask: Tensor, weighted: bool = False) -> Tensor:
        op = operators.Fourier(mask, real=True, weighted=weighted)
        y = op(x)
        return layer(y + SIGMA * torch.randn_like(y), op)

    def above_the_cut(values: Tensor) -> Tensor:
        """Not negative for as many samples as the budget allows."""
        return values - values.flatten().topk(budget).values[-1]

    layer = TurboAMP(noise_variance=SIGMA**2, iterations=10, backward_steps=4)
    optimiser = torch.optim.Adam([scores], lr=0.2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    for step, batch in enumerate(tqdm(loader, disable=None)):
        # A random mask near the best one so far, with the gradient of a soft one.
        jitter = (1 - step / args.steps) * torch.rand_like(scores).logit(1e-6)
        margin = above_the_cut(scores + jitter)
        power = (margin >= 0) + margin.sigmoid() - margin.sigmoid().detach()
        x = batch.to(args.device)
        error = recover(layer, x, (power + LEAK).sqrt(), weighted=True) - x
        optimiser.zero_grad()
        error.square().mean((1, 2, 3)).add(1e-6).log().mean().backward()
        optimiser.step()
        schedule.step()

    learned = (
        torch.zeros_like(usual).flatten().index_fill(0, scores.flatten().topk(budget).indices, True)
    )
    with torch.no_grad():
        before, after = (
            psnr(recover(TurboAMP(), held_out, mask), held_out).mean()
            for mask in (usual, learned.view_as(usual))
        )
    print(f"held-out PSNR: {before:.2f} dB with the variable-density mask, {after:.2f} dB learned")


if __name__ == "__main__":
    main()
