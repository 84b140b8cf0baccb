"""The readouts of an ISMRMRD file, in its HDF5 form."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import h5py
import ismrmrd
from ismrmrd.file import Acquisitions

from torch_turboamp.io.formats.scanner.protocol import Protocol, positive, read_encodings
from torch_turboamp.io.formats.scanner.readouts import Readout, Use
from torch_turboamp.io.formats.scanner.sorting import Scan, sort_readouts

_READ_AT_ONCE = 1024
_USES = {  # the first flag that is set decides
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT: Use.NOISE,
    ismrmrd.ACQ_IS_PHASECORR_DATA: Use.PHASE_CORRECTION,
    ismrmrd.ACQ_IS_NAVIGATION_DATA: Use.OTHER,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA: Use.OTHER,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA: Use.OTHER,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA: Use.OTHER,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA: Use.OTHER,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE: Use.OTHER,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION: Use.OTHER,
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: Use.BOTH,
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: Use.CALIBRATION,
}


def read_scan(path: Path, group: str) -> Scan:
    spaces, readouts = list[int](), list[Readout]()
    with h5py.File(path, "r") as file:
        encodings = read_encodings(file[group]["xml"][...].item())
        for one in _acquisitions(file[group]["data"]):
            if one.encoding_space_ref >= len(encodings) or not one.data.size:
                raise ValueError(
                    f"damaged: readout {len(readouts) + 1} is empty, or its encoding is not "
                    "in the header: copy or convert it again"
                )
            spaces.append(one.encoding_space_ref)
            readouts.append(_readout(one, encodings[one.encoding_space_ref]))
    if not encodings:
        raise ValueError("damaged: its header has no encoding: copy or convert it again")
    tally = Counter(s for s, r in zip(spaces, readouts, strict=True) if r.use is Use.IMAGE)
    main = max(tally, key=tally.__getitem__, default=0)
    protocol, kept, left_out = encodings[main], [], 0
    for space, readout in zip(spaces, readouts, strict=True):
        if space == main or readout.use in (Use.NOISE, Use.OTHER):
            kept.append(readout)
        elif readout.use is Use.CALIBRATION and _fovs(encodings[space]) == _fovs(protocol):
            kept.append(readout)
            protocol = protocol._replace(calibration="separate")
        else:
            left_out += 1
    notes = [f"{left_out} readout(s) of other encodings were left out"] if left_out else []
    return sort_readouts(kept, protocol, notes)


def _acquisitions(dataset: h5py.Dataset) -> Iterator[ismrmrd.Acquisition]:
    stored = Acquisitions(dataset)
    try:
        for start in range(0, len(stored), _READ_AT_ONCE):
            yield from stored[start : start + _READ_AT_ONCE]
    except ValueError as error:
        raise ValueError(
            f"damaged: a readout does not fit its header ({error}): copy or convert it again"
        ) from None


def _fovs(protocol: Protocol) -> tuple[float, ...]:
    return protocol.x.fov, protocol.y.fov, protocol.z.fov if protocol.z.size > 1 else 0


def _readout(one: ismrmrd.Acquisition, protocol: Protocol) -> Readout:
    index, flags = one.idx, one.flags
    return Readout(
        next((use for flag, use in _USES.items() if flags >> (flag - 1) & 1), Use.IMAGE),
        one.data,
        centre=(protocol.z.centre, protocol.y.centre, one.center_sample),
        partition=index.kspace_encode_step_2,
        line=index.kspace_encode_step_1,
        slice=index.slice,
        phase=index.phase,
        volume=(index.repetition, index.set, index.contrast),
        repeat=(index.average, index.segment),
        free=tuple(index.user),
        position=tuple(one.position),
        dwell=positive(one.sample_time_us),
        reflected=one.is_flag_set(ismrmrd.ACQ_IS_REVERSE),
        discard=(one.discard_pre, one.discard_post),
    )
