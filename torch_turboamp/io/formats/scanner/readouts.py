"""A scan's single readouts, and putting those of one image on a centred grid."""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.fft

_LINES_AT_ONCE = 256  # more are hardly faster, and take memory


class Use(Enum):
    IMAGE = auto()
    CALIBRATION = auto()
    BOTH = auto()
    NOISE = auto()
    PHASE_CORRECTION = auto()
    OTHER = auto()  # navigators, feedback and dummy scans


class Readout(NamedTuple):
    use: Use
    samples: np.ndarray  # (coils, samples), as they were stored
    centre: tuple[int, int, int]  # the partition, line and sample at zero frequency; 0 if unset
    partition: int
    line: int
    slice: int
    phase: int  # of the heartbeat
    volume: tuple[int, ...]  # its repetition, set and echo
    repeat: tuple[int, int]  # its average and segment
    free: tuple[int, ...]  # counters whose meaning is the sequence's own
    position: tuple[float, ...]  # of the slice, in mm
    dwell: float  # the time between samples, in microseconds
    reflected: bool
    discard: tuple[int, int]  # so many samples at the start and the end

    @property
    def valid(self) -> np.ndarray:
        return self.samples[:, self.discard[0] : max(0, self.samples.shape[1] - self.discard[1])]


class Line(NamedTuple):
    """A readout's valid samples in rising order of frequency."""

    samples: np.ndarray
    start: tuple[int, int, int]  # of the first sample, counted from zero frequency


def as_lines(readouts: Sequence[Readout], sizes: tuple[int, int]) -> list[Line]:
    """``sizes`` are the header's numbers of partitions and lines."""
    numbers = np.array([(r.partition, r.line) for r in readouts])
    stated = np.array([r.centre[:2] for r in readouts])
    stated = np.where(stated, stated, np.array(sizes) // 2)
    strongest = int(np.argmax([np.abs(r.valid).max(initial=0) for r in readouts]))
    for axis in (0, 1):
        numbers[:, axis] -= _centres(numbers[:, axis], stated[:, axis], strongest)
    alike = defaultdict(list)
    for readout in readouts:
        alike[_form(readout)].append(readout)
    echoes = {form: _echo(members) for form, members in alike.items()}
    return [
        Line(r.valid[:, :: -1 if r.reflected else 1], (z, y, -echoes[_form(r)]))
        for r, (z, y) in zip(readouts, numbers.tolist(), strict=True)
    ]


def fill(grid: np.ndarray, lines: Sequence[Line], encoded_width: int) -> None:
    """Average the lines into the zeros of ``grid``, (coils, Z, H, W), as far as they fit.

    W is less than ``encoded_width`` by the readout's oversampling, which is removed.
    """
    coils, depth, height, width = grid.shape
    counts = np.zeros(grid.shape[1:], np.float32)
    frequencies = (np.arange(width) - width // 2) * encoded_width / width + encoded_width // 2
    for first in range(0, len(lines), _LINES_AT_ONCE):
        some = lines[first : first + _LINES_AT_ONCE]
        padded = np.zeros((len(some), coils, encoded_width), np.complex64)
        spans = []
        for row, line in zip(padded, some, strict=True):
            start = line.start[2] + encoded_width // 2
            inside = line.samples[:, max(0, -start) : max(0, encoded_width - start)]
            start = max(0, start)
            row[:, start : start + inside.shape[1]] = inside
            spans.append((frequencies >= start) & (frequencies < start + inside.shape[1]))
        for row, line, span in zip(narrowed(padded, width), some, spans, strict=True):
            z, y = line.start[0] + depth // 2, line.start[1] + height // 2
            if 0 <= z < depth and 0 <= y < height:
                grid[:, z, y] += row * span
                counts[z, y] += span
    grid /= np.maximum(counts, 1)


def narrowed(samples: np.ndarray, width: int) -> np.ndarray:
    """Readouts of the central ``width`` pixels alone. White noise keeps its variance."""
    if width == samples.shape[-1]:
        return samples
    profile = scipy.fft.ifft(scipy.fft.ifftshift(samples, -1), norm="ortho")
    kept = profile[..., scipy.fft.ifftshift(np.arange(width) - width // 2)]
    return np.asarray(scipy.fft.fftshift(scipy.fft.fft(kept, norm="ortho"), -1))


def _centres(numbers: np.ndarray, stated: np.ndarray, strongest: int) -> np.ndarray | int:
    """Lines that miss the stated centre, yet peak in their middle, were numbered afresh."""
    low, high = int(numbers.min()), int(numbers.max())
    middle = (low + high + 1) // 2
    if not stated.all():
        return middle
    missed = ((stated < low) | (stated > high)).any()
    return middle if missed and abs(numbers[strongest] - middle) <= (high - low) / 4 else stated


def _form(readout: Readout) -> tuple[object, ...]:
    return readout.samples.shape, readout.centre[2], readout.reflected, readout.discard


def _echo(alike: Sequence[Readout]) -> int:
    """The place of zero frequency in the `Line` of each of these readouts."""
    first = alike[0]
    count, centre = first.samples.shape[1], first.centre[2]
    centre = centre if 0 < centre < count else count // 2
    if not first.reflected:
        return centre - first.discard[0]
    # Files differ in whether they count a reflected line's centre before or after turning it.
    either = centre, count - 1 - centre
    if abs(either[0] - either[1]) <= 1:
        return count // 2 - first.discard[1]
    peak = np.sum([np.abs(readout.samples).sum(0) for readout in alike], 0)[::-1].argmax()
    return min(either, key=lambda place: abs(place - peak)) - first.discard[1]
