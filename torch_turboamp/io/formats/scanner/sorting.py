"""Sorting a scan's readouts into k-space, a reference scan and a noise scan."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_turboamp._limits import check_array_shape
from torch_turboamp.io.checks import NoMeasurements
from torch_turboamp.io.formats.scanner.protocol import Protocol
from torch_turboamp.io.formats.scanner.readouts import Line, Readout, Use, as_lines, fill, narrowed
from torch_turboamp.io.variables import Acquisition

_OVERHANG = 2  # samples past the header's grid that are left out; any more enlarge the grid
_MOST_GROWTH = 4  # of the header's grid; counters that need more are damaged
_SAME_PLACE = 0.05  # mm: above the rounding of a slice's position, and below any gap
_EXPORT = "export its samples as an array, and pass their places with --trajectory"


class Scan(NamedTuple):
    kspace: np.ndarray
    axes: str
    acquisition: Acquisition
    notes: list[str]


@np.errstate(all="ignore")  # samples that are not finite are reported with the measurements
def sort_readouts(readouts: Sequence[Readout], protocol: Protocol, notes: list[str]) -> Scan:
    """K-space is (volumes, slices, phases, coils, Z, H, W), less the axes of length 1."""
    image = [r for r in readouts if r.use in (Use.IMAGE, Use.BOTH)]
    calibration = [r for r in readouts if r.use is Use.CALIBRATION]
    if not image:  # it is a reference scan itself
        image, calibration = calibration, []
    _check_supported(image, readouts, protocol, notes)
    coils = len(image[0].samples)
    if _is_separate(calibration, image, protocol):
        calibration += [r for r in image if r.use is Use.BOTH]
    else:
        image, calibration = image + calibration, []
    image = _with_free_counters(image)
    volumes, phases = sorted({r.volume for r in image}), sorted({r.phase for r in image})
    slices, gap = _slice_order(image, notes)
    if len(volumes) > 1:
        notes.append(
            f"its {len(volumes)} echoes, sets or repetitions are recovered apart, "
            "and their images are numbered one after the other"
        )

    sizes = protocol.z.size, protocol.y.size
    lines = as_lines(image, sizes)
    depth, height, encoded_width = _grid(lines, protocol, notes)
    width = max(1, round(encoded_width / protocol.x.oversampling))
    shape = len(volumes), len(slices), len(phases), coils, depth, height, width
    check_array_shape(shape)
    kspace = np.zeros(shape, np.complex64)
    images = defaultdict(list)
    for readout, line in zip(image, lines, strict=True):
        images[readout.volume, readout.slice, readout.phase].append(line)
    for (volume, number, phase), own in images.items():
        place = volumes.index(volume), slices.index(number), phases.index(phase)
        fill(kspace[place], own, encoded_width)

    in_turns = protocol.calibration == "interleaved" and len({v[0] for v in volumes}) > 1
    if in_turns and len(phases) == 1 and all(r.use is not Use.CALIBRATION for r in readouts):
        # Only together do the repetitions fill the centre.
        calibration = [r._replace(volume=r.volume[1:]) for r in image]
    reference = None
    if scans := _reference_lines(calibration, slices, coils, sizes, notes):
        reference = np.zeros((len(slices), *shape[3:]), np.complex64)
        for grid, own in zip(reference, scans, strict=True):
            fill(grid, own, encoded_width)
        reference = np.concatenate([reference[:, :, 0] if depth == 1 else reference] * len(volumes))

    averages = np.median(list(Counter(map(_place, image)).values()))
    z, y, x = protocol[:3]
    thickness = z.fov / depth if depth > 1 else gap or z.image_fov or z.fov
    spacing = thickness, y.fov / height, x.fov / encoded_width
    acquisition = Acquisition(
        _noise(readouts, image[0], x.oversampling, float(averages), notes),
        reference,
        (y.kept(height), min(width, x.kept(encoded_width))),
        spacing if all(spacing) else None,
        len(volumes),
    )
    unused = tuple(axis for axis, side in enumerate(shape[:-2]) if side == 1)
    axes = "".join(letter for axis, letter in enumerate("sstczyx") if axis not in unused)
    return Scan(kspace.squeeze(unused), axes, acquisition, notes)


def _place(readout: Readout) -> tuple[object, ...]:
    return readout.volume, readout.slice, readout.phase, readout.partition, readout.line


def _check_supported(
    image: list[Readout], readouts: Sequence[Readout], protocol: Protocol, notes: list[str]
) -> None:
    if not image:
        raise NoMeasurements("it has no readouts of an image: it may be a noise or adjustment scan")
    forward, back = ({r.volume for r in image if r.reflected == way} for way in (False, True))
    corrected = any(r.use is Use.PHASE_CORRECTION for r in readouts)
    if protocol.trajectory == "epi" or (forward & back and (protocol.echo_planar or corrected)):
        raise NoMeasurements(
            "it is an echo-planar (EPI) scan, which is not read: regrid its lines and correct "
            "their phases with another tool, and save the k-space as an array"
        )
    if protocol.trajectory != "cartesian":
        raise NoMeasurements(
            f"its trajectory is {protocol.trajectory}, and only Cartesian scans are read from "
            f"raw files: {_EXPORT}"
        )
    if protocol.multiband:
        raise NoMeasurements(
            "it excites several slices at once (multiband), which is not modelled: separate "
            "them with another tool, and save the k-space as an array"
        )
    if len({r.line for r in image}) == 1:
        raise NoMeasurements(
            "all its readouts have one line number, as in spectroscopy or a sequence that sets "
            f"no counters: {_EXPORT}"
        )
    if len(counts := {len(r.samples) for r in image}) > 1:
        raise ValueError(
            f"its readouts have from {min(counts)} to {max(counts)} coils: "
            "save the slices of each set of coils as an array of their own"
        )
    if forward & back:
        notes.append("lines of both directions were joined with no phase correction: expect ghosts")


def _is_separate(calibration: list[Readout], image: list[Readout], protocol: Protocol) -> bool:
    """Whether the calibration lines are a scan of their own, whose contrast may differ."""
    return bool(calibration) and (
        protocol.calibration == "separate"
        or not {r.samples.shape for r in calibration} <= {r.samples.shape for r in image}
        or not set(map(_place, calibration)).isdisjoint(map(_place, image))
    )


def _with_free_counters(image: list[Readout]) -> list[Readout]:
    """They count images if nothing else tells their readouts apart."""
    without = {(_place(r), r.repeat) for r in image}
    if len({(_place(r), r.repeat, r.free) for r in image}) < 2 * len(without):
        return image
    return [r._replace(volume=r.volume + r.free) for r in image]


def _slice_order(image: list[Readout], notes: list[str]) -> tuple[list[int], float]:
    """The slices' numbers in order of position, and their distance if it is even."""
    places = {r.slice: r.position for r in image}
    numbers = sorted(places)
    positions = np.array([places[number] for number in numbers])
    if len(numbers) == 1 or not np.isfinite(positions).all():
        return numbers, 0.0
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    order = np.argsort(along)
    steps = np.diff(positions[order], axis=0)
    gaps = np.linalg.norm(steps, axis=1)
    if gaps.min() < _SAME_PLACE or gaps.sum() > np.linalg.norm(steps.sum(0)) + _SAME_PLACE:
        return numbers, 0.0  # they are no stack
    if abs(np.sign(np.diff(along)).sum()) < len(gaps):
        numbers = [numbers[index] for index in order]
        notes.append("its slices were interleaved, and were put in order of position")
    return numbers, float(gaps.mean()) if np.ptp(gaps) < _SAME_PLACE else 0.0


def _grid(lines: list[Line], protocol: Protocol, notes: list[str]) -> list[int]:
    """The header's numbers of partitions, lines and samples, or more if the lines need them."""
    starts = np.array([line.start for line in lines])
    ends = starts + [(1, 1, line.samples.shape[1]) for line in lines]
    sides = []
    for noun, direction, low, high in zip(
        ("partition", "line", "sample"), protocol[:3], starts.min(0), ends.max(0), strict=True
    ):
        size, needed = direction.size, 2 * int(max(-low, high))
        beyond = max(-low - size // 2, high - (size + 1) // 2)
        if high - low == 1:
            size = 1
        elif size <= 1:
            size = needed
        elif max(needed / size, size / needed / _MOST_GROWTH) > _MOST_GROWTH:
            raise ValueError(
                f"damaged: its header has {size} {noun}s, and its readouts span {high - low}: "
                "copy or convert it again"
            )
        elif beyond > _OVERHANG:
            notes.append(f"its readouts need {needed} {noun}s, not the header's {size}")
            size = needed
        elif beyond > 0:
            notes.append(f"{beyond} {noun}(s) beyond the header's {size} were left out")
        sides.append(size)
    return sides


def _reference_lines(
    calibration: list[Readout],
    slices: list[int],
    coils: int,
    sizes: tuple[int, int],
    notes: list[str],
) -> list[list[Line]]:
    """Those of each slice's first reference scan, if every slice has one."""
    scans: dict[int, dict[object, list[Readout]]] = defaultdict(lambda: defaultdict(list))
    for readout in calibration:
        if len(readout.samples) == coils:
            scans[readout.slice][readout.volume, readout.phase].append(readout)
    if scans.keys() >= set(slices):
        return [as_lines(max(scans[number].values(), key=len), sizes) for number in slices]
    if calibration:
        notes.append("its reference scan was left out, since it has other coils or slices")
    return []


def _noise(
    readouts: Sequence[Readout],
    like: Readout,
    oversampling: float,
    averages: float,
    notes: list[str],
) -> np.ndarray | None:
    """(coils, samples), as strong as the noise in k-space.

    It is narrowed as the image's readouts are, since the receiver damps the edges of its band.
    """
    scans = [r for r in readouts if r.use is Use.NOISE and r.valid.size]
    parts = [
        narrowed(r.valid, math.ceil(r.valid.shape[1] / oversampling))
        * math.sqrt((r.dwell / like.dwell if r.dwell and like.dwell else 1) / averages)
        for r in scans
        if len(r.samples) == len(like.samples)
    ]
    if parts and np.isfinite(noise := np.concatenate(parts, 1)).all() and noise.any():
        return noise
    if scans:
        notes.append("its noise scan was left out, since it has other coils or no valid samples")
    return None
