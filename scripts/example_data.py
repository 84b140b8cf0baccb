"""Crops of photographs for the examples, split so that no test image is trained on."""

import argparse
from pathlib import Path

import pywt.data
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from torch_turboamp import io


def arguments(description: str | None, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--images", type=Path, help="a folder (default: the three photographs in PyWavelets)"
    )
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return parser.parse_args()


class Crops(Dataset[Tensor]):
    def __init__(self, images: list[Tensor], size: int, count: int, whole: bool) -> None:
        self.images, self.count = images, count
        crop = v2.Resize((size, size)) if whole else v2.RandomResizedCrop(size, scale=(0.01, 0.08))
        self.transform = v2.Compose([crop, v2.RandomHorizontalFlip()])

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Tensor:
        return self.transform(self.images[index % len(self.images)])


def load(
    folder: Path | None, size: int, steps: int, whole: bool = False
) -> tuple[DataLoader[Tensor], Tensor]:
    """A loader of training crops, and a batch of crops from every third image, held out.

    With ``whole``, the images are scaled instead.
    """
    torch.manual_seed(0)
    if folder is None:
        photographs = pywt.data.camera(), pywt.data.ascent(), pywt.data.aero()
        images = [torch.tensor(photograph.copy())[None] / 255 for photograph in photographs]
    else:
        images = [io.read_image(path).mean(0, keepdim=True) for path in io.list_images([folder])]
    if len(images) < 2:
        raise SystemExit(f"{folder} must hold at least two images, so that one can be held out")
    held_out = next(iter(DataLoader(Crops(images[::3], size, 64, whole), batch_size=64)))
    training = [image for number, image in enumerate(images) if number % 3]
    return DataLoader(Crops(training, size, 8 * steps, whole), batch_size=8, shuffle=True), held_out
