"""The readouts of a Siemens raw file: one measurement (VB), or several (VD and later).

twixtools decodes the headers and the blocks. The walk from block to block is done here, since
`twixtools.read_twix` never ends on a block of no length, and passes over a file's missing end.
"""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from twixtools import hdr_def, mdh_def, twixprot
from twixtools.mdb import Mdb

from torch_turboamp.io.checks import CUT_SHORT, NoMeasurements
from torch_turboamp.io.formats.scanner.protocol import Direction, Protocol, positive
from torch_turboamp.io.formats.scanner.readouts import Readout, Use
from torch_turboamp.io.formats.scanner.sorting import Scan, sort_readouts

_USES = {  # the first flag that is set decides
    "NOISEADJSCAN": Use.NOISE,
    "PHASCOR": Use.PHASE_CORRECTION,
    "RTFEEDBACK": Use.OTHER,
    "HPFEEDBACK": Use.OTHER,
    "REFPHASESTABSCAN": Use.OTHER,
    "PHASESTABSCAN": Use.OTHER,
    "RETRO_DUMMYSCAN": Use.OTHER,
    "MDH_VOP": Use.OTHER,
    "noname60": Use.OTHER,  # a navigator
    "PATREFANDIMASCAN": Use.BOTH,
    "PATREFSCAN": Use.CALIBRATION,
}
_TRAJECTORIES = {0: "cartesian", 1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_CALIBRATIONS = {4: "separate", 32: "interleaved", 256: "separate"}
_SHORTEST_BLOCK = 128  # bytes
_NOISE_BANDWIDTH = 130  # Hz per sample, of the noise line that a sequence takes for itself
_NO_READOUTS = "it is a Siemens raw file that ends before its first readout: copy it again"

Header = dict[str, Any]


def read_scan(path: Path) -> Scan:
    """The last measurement. Those before it are adjustments, which may have its noise scan."""
    notes: list[str] = []
    with path.open("rb") as file, np.errstate(over="ignore"):  # in a damaged block's length
        is_multiraid = not any(file.read(4))  # or else the length of the only header
        *adjustments, last = _measurements(file, path.stat().st_size, is_multiraid)
        header, readouts = _read(file, *last, is_multiraid, notes)
        coils = {len(r.samples) for r in readouts if r.use in (Use.IMAGE, Use.BOTH)}
        own = [
            r._replace(dwell=1e6 / _NOISE_BANDWIDTH / r.samples.shape[1])
            for r in readouts
            if r.use is Use.NOISE
        ]
        noise: list[Readout] = []
        while adjustments and not noise:
            earlier = _read(file, *adjustments.pop(), is_multiraid, [], only=Use.NOISE)[1]
            noise = [r for r in earlier if len(r.samples) in coils]
    others = [r for r in readouts if r.use is not Use.NOISE]
    return sort_readouts(others + (noise or own), _protocol(header), notes)


def _measurements(file: BinaryIO, size: int, is_multiraid: bool) -> list[tuple[int, int]]:
    """Where each starts and ends."""
    spans = [(0, size)]
    if is_multiraid:
        file.seek(0)
        table = np.fromfile(file, hdr_def.MultiRaidFileHeader, 1)
        if not len(table):
            raise NoMeasurements(_NO_READOUTS)
        entries = table[0]["entry"][: table[0]["hdr"]["count_"]]
        starts, lengths = entries["off_"].tolist(), entries["len_"].tolist()
        # A scan that was stopped has no length.
        spans = [(at, at + n if n else size) for at, n in zip(starts, lengths, strict=True)]
    if any(not start < end <= size for start, end in spans):
        raise ValueError(CUT_SHORT)
    return spans


def _read(
    file: BinaryIO,
    start: int,
    end: int,
    is_multiraid: bool,
    notes: list[str],
    only: Use | None = None,
) -> tuple[Header, list[Readout]]:
    file.seek(start)
    place = start + int.from_bytes(file.read(4), "little")
    if place >= end:
        raise NoMeasurements(_NO_READOUTS)
    file.seek(start)
    with redirect_stdout(io.StringIO()):
        header = twixprot.parse_twix_hdr(file)
    if "MeasYaps" not in header:
        raise ValueError("damaged: its header has no protocol: copy it again")
    dwell = _number(header, "MeasYaps", "sRXSPEC", "alDwellTime", 0) / 1000
    readouts, uncorrected = [], 0
    for block in _blocks(file, place, end, is_multiraid, notes):
        if only in (None, use := _use(block)):
            readouts.append(_readout(block, use, dwell))
            uncorrected += block.is_flag_set("RAWDATACORRECTION")
    if uncorrected:
        notes.append(f"{uncorrected} readout(s) ask for a gain correction, which was not made")
    return header, readouts


def _blocks(
    file: BinaryIO, place: int, end: int, is_multiraid: bool, notes: list[str]
) -> Iterator[Mdb]:
    """Those with samples. A scan that was stopped may end within one."""
    longest = 0
    while place + _SHORTEST_BLOCK <= end:
        file.seek(place)
        try:
            block = Mdb(file, is_multiraid)
            if block.is_flag_set("ACQEND"):
                return
            length, has_samples = int(block.dma_len), not block.is_flag_set("SYNCDATA")
            fits = 0 < length <= end - place and (block.data_len or not has_samples)
        except ValueError:
            fits = False
        if not fits:
            if end - place < longest:
                break
            raise ValueError(f"damaged or cut short at byte {place:,}: copy it again")
        if has_samples:
            yield block
        place, longest = place + length, max(longest, length)
    notes.append("the scan has no end mark: it was stopped early, or the file is cut short")


def _use(block: Mdb) -> Use:
    flags = block.mdh.EvalInfoMask
    return next(
        (use for flag, use in _USES.items() if flags >> mdh_def.mask_dict[flag] & 1), Use.IMAGE
    )


def _readout(block: Mdb, use: Use, dwell: float) -> Readout:
    head = block.mdh
    index, position = head.Counter, head.SliceData.SlicePos
    return Readout(
        use,
        block.data,
        centre=(head.CenterPar, head.CenterLin, head.CenterCol),
        partition=index.Par,
        line=index.Lin,
        slice=index.Sli,
        phase=index.Phs,
        volume=(index.Rep, index.Set, index.Eco),
        repeat=(index.Ave, index.Seg),
        free=(index.Ida, index.Idb, index.Idc, index.Idd, index.Ide),
        position=(position.Sag, position.Cor, position.Tra),
        dwell=dwell,
        reflected=block.is_flag_set("REFLECT"),
        discard=(head.CutOff.Pre, head.CutOff.Post),
    )


def _number(header: Any, *keys: str | int) -> float:
    try:
        for key in keys:
            header = header[key]
        return positive(int(header, 16) if str(header).startswith("0x") else header)
    except (LookupError, TypeError, ValueError):
        return 0.0


def _protocol(header: Header) -> Protocol:
    def setting(*keys: str | int) -> float:
        return _number(header, "MeasYaps", *keys)

    def derived(key: str) -> float:
        return _number(header, "Meas", key)

    def count(key: str) -> int:
        return int(setting("sKSpace", key))

    thickness, height, width = (
        setting("sSliceArray", "asSlice", 0, key)
        for key in ("dThickness", "dPhaseFOV", "dReadoutFOV")
    )
    columns, oversampling = count("lBaseResolution"), derived("flReadoutOSFactor") or 2
    # The lengths of the scanner's transforms allow for a lower resolution than the readout's.
    lines = int(derived("iPEFTLength")) // (2 if count("uc2DInterpolation") else 1)
    partitions = int(derived("i3DFTLength")) or count("lPartitions")
    return Protocol(
        Direction(partitions, thickness * (1 + derived("flSliceOS")), 0, thickness),
        Direction(
            lines or count("lPhaseEncodingLines"), height * (1 + derived("flPhaseOS")), 0, height
        ),
        Direction(round(columns * oversampling), width * oversampling, columns, width),
        trajectory=_TRAJECTORIES.get(count("ucTrajectory"), "of another kind"),
        calibration=_CALIBRATIONS.get(int(setting("sPat", "ucRefScanMode")), ""),
        multiband=setting("sSliceAcceleration", "lMultiBandFactor") > 1,
        echo_planar=setting("sFastImaging", "lEPIFactor") > 1,
    )
