"""Writes ISMRMRD and Siemens raw files from one description of their readouts."""

import struct
from typing import NamedTuple

import ismrmrd
import numpy as np
from twixtools import write_twix
from twixtools.mdb import Mdb_local

FLAGS = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT, "NOISEADJSCAN"),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA, "RTFEEDBACK"),
    "correction": (ismrmrd.ACQ_IS_PHASECORR_DATA, "PHASCOR"),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA, "RETRO_DUMMYSCAN"),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, "PATREFSCAN"),
    "both": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING, "PATREFANDIMASCAN"),
    "reflected": (ismrmrd.ACQ_IS_REVERSE, "REFLECT"),
}
COUNTERS = {
    "line": ("kspace_encode_step_1", "Lin"),
    "partition": ("kspace_encode_step_2", "Par"),
    "slice": ("slice", "Sli"),
    "average": ("average", "Ave"),
    "echo": ("contrast", "Eco"),
    "phase": ("phase", "Phs"),
    "repetition": ("repetition", "Rep"),
}


class Header(NamedTuple):
    """Pixels are 2 mm high and 1.5 mm wide, and slices or partitions 3 mm thick."""

    lines: int = 24
    columns: int = 32  # without the readout's twofold oversampling
    partitions: int = 1
    centre_line: int = 12
    image_lines: int = 24
    dwell: float = 10.0
    trajectory: str = "cartesian"
    calibration: str = "embedded"


def centred_fft(image, axes=(-2, -1)):
    shifted = np.fft.ifftshift(image, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def coil_images(height=24, width=32, shift=0.0):
    """A smooth object seen by four coils whose root-sum-of-squares is one."""
    v, u = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    scene = 1 / (1 + np.exp(12 * (np.hypot(u / 0.6, v / 0.7) - 1)))
    scene = scene * (1 - 0.7 * np.exp(-20 * ((u - 0.2) ** 2 + (v + 0.3 - shift) ** 2)))
    places = np.array([1, -1, 1j, -1j])[:, None, None]
    coils = np.exp(-0.5 * abs(u + 1j * v - places) ** 2 + 1j * u * places.real)
    return scene * coils / np.linalg.norm(coils, axis=0)


def oversampled(images, outside=0.0, axes=(-2, -1)):
    """K-space of twice the width, with ``outside`` beyond the field of view."""
    width = images.shape[-1]
    margins = [(0, 0)] * (images.ndim - 1) + [(width - width // 2, width // 2)]
    return centred_fft(np.pad(images, margins, constant_values=outside), axes)


def readouts(kspace, lines=None, **details):
    """Of (coils, H, W). ``details`` are counters, ``flags``, ``centre``, ``z`` and ``discard``."""
    lines = range(kspace.shape[1]) if lines is None else lines
    return [{"data": kspace[:, line], "line": line, **details} for line in lines]


def xml_header(header):
    def space(name, x, y):
        z = header.partitions
        return (
            f"<{name}><matrixSize><x>{x}</x><y>{y}</y><z>{z}</z></matrixSize><fieldOfView_mm>"
            f"<x>{1.5 * x}</x><y>{2 * y}</y><z>{3 * z}</z></fieldOfView_mm></{name}>"
        )

    return (
        '<?xml version="1.0" encoding="utf-8"?>'
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        + space("encodedSpace", 2 * header.columns, header.lines)
        + space("reconSpace", header.columns, header.image_lines)
        + f"<encodingLimits><kspace_encoding_step_1><center>{header.centre_line}</center>"
        f"</kspace_encoding_step_1></encodingLimits><trajectory>{header.trajectory}</trajectory>"
        f"<parallelImaging><calibrationMode>{header.calibration}</calibrationMode>"
        "</parallelImaging></encoding></ismrmrdHeader>"
    )


def write_ismrmrd(path, scan, header, noise=(), noise_dwell=5.0):
    acquisitions = []
    for readout in [*noise, *scan]:
        one = ismrmrd.Acquisition.from_array(readout["data"].astype(np.complex64))
        one.center_sample = readout.get("centre", one.number_of_samples // 2)
        one.discard_pre, one.discard_post = readout.get("discard", (0, 0))
        one.sample_time_us = noise_dwell if len(acquisitions) < len(noise) else header.dwell
        one.position[2], one.idx.user[0] = readout.get("z", 0), readout.get("free", 0)
        for name, (counter, _) in COUNTERS.items():
            setattr(one.idx, counter, readout.get(name, 0))
        for flag in readout.get("flags", "").split():
            one.set_flag(FLAGS[flag][0])
        acquisitions.append(one)
    with ismrmrd.Dataset(path, mode="w") as file:
        file.write_xml_header(xml_header(header))
    with ismrmrd.File(path, "a") as file:
        file["dataset"].acquisitions = acquisitions


def _protocol(header):
    settings = {
        "sKSpace.lBaseResolution": header.columns,
        "sKSpace.lPhaseEncodingLines": header.lines,
        "sKSpace.lPartitions": header.partitions,
        "sKSpace.ucTrajectory": {"radial": "0x2"}.get(header.trajectory, "0x1"),
        "sFastImaging.lEPIFactor": header.lines if header.trajectory == "epi" else 1,
        "sPat.ucRefScanMode": {"separate": 4, "interleaved": 32}.get(header.calibration, 2),
        "sRXSPEC.alDwellTime[0]": round(1000 * header.dwell),
        "sSliceArray.asSlice[0].dThickness": 3 * header.partitions,
        "sSliceArray.asSlice[0].dPhaseFOV": 2 * header.image_lines,
        "sSliceArray.asSlice[0].dReadoutFOV": 1.5 * header.columns,
    }
    rows = "".join(f"{key} = {value}\n" for key, value in settings.items())
    buffers = {
        "Config": "",
        "Meas": f'<ParamDouble."flPhaseOS"> {{ {header.lines / header.image_lines - 1} }}',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{rows}\n### ASCCONV END ###",
    }
    body = "".join(
        f"{name}\0{struct.pack('<I', len(text)).decode('latin1')}{text}"
        for name, text in buffers.items()
    ).encode("latin1")
    return struct.pack("<II", 8 + len(body), len(buffers)) + body


def _measurement(scan, header, multiraid):
    blocks = []
    for readout in scan:
        block = Mdb_local(readout["data"], multiraid)
        head = block.mdh
        head.CenterCol = readout.get("centre", head.SamplesInScan // 2)
        head.CenterLin, head.CenterPar = header.centre_line, header.partitions // 2
        head.CutOff.Pre, head.CutOff.Post = readout.get("discard", (0, 0))
        head.SliceData.SlicePos.Tra, head.Counter.Ida = readout.get("z", 0), readout.get("free", 0)
        for name, (_, counter) in COUNTERS.items():
            setattr(head.Counter, counter, readout.get(name, 0))
        for flag in readout.get("flags", "").split():
            block.add_flag(FLAGS[flag][1])
        blocks.append(block)
    blocks.append(Mdb_local(None, multiraid))
    blocks[-1].add_flag("ACQEND")
    return {"hdr_str": np.frombuffer(_protocol(header), "S1"), "mdb": blocks}


def write_siemens(path, scan, header, noise=(), noise_dwell=5.0):
    """A multi-raid file. The noise goes in an adjustment scan, beside the body coil's."""
    measurements = [_measurement(scan, header, True)]
    if noise:
        body_coil = [{**one, "data": 50 * one["data"][:2]} for one in noise]
        adjustment = [*noise, *body_coil, *readouts(np.ones((4, 6, 16)))]
        measurements.insert(0, _measurement(adjustment, header._replace(dwell=noise_dwell), True))
    path.unlink(missing_ok=True)
    write_twix(measurements, path)


def write_old_siemens(path, scan, header, noise=(), noise_dwell=None):
    """A VB file, in which each coil's samples follow a whole header."""
    *blocks, end = _measurement([*noise, *scan], header, False)["mdb"]
    body = b"".join(bytes(block.mdh) + row.tobytes() for block in blocks for row in block.data)
    path.write_bytes(_protocol(header) + body + bytes(end.mdh) + end.data)


WRITERS = {"scan.h5": write_ismrmrd, "scan.dat": write_siemens, "old.dat": write_old_siemens}
