"""Knowing a file by its first bytes, so that a sound file of another kind is not called damaged."""

import re
from pathlib import Path
from typing import NamedTuple

SIGNATURE_BYTES = 600
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".mrd")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


class Kind(NamedTuple):
    name: str
    signature: bytes  # a regular expression
    suffixes: tuple[str, ...] = ()  # under which it is read
    remedy: str = "export the numbers as .npy, .mat, .h5 or .csv"


_PICTURE = "convert it to PNG or TIFF"
_SIEMENS = Kind(
    "a Siemens raw file", rb"\0{4}[\x01-\x40]\0{3}.{8}\0\x28\0{6}|.{5}\0{3}Config\0", (".dat",)
)
_KINDS = (
    Kind("a MATLAB file", rb"MATLAB \d\.\d MAT", (".mat", *HDF5_SUFFIXES)),
    Kind("an HDF5 file", rb"(.{512})?\x89HDF\r\n", (*HDF5_SUFFIXES, ".mat")),
    Kind("a NumPy array", rb"\x93NUMPY", (".npy",)),
    Kind(
        "an OpenDocument file", rb"PK\x03\x04.{26}mimetypeapplication/vnd", (), "save it as .xlsx"
    ),
    Kind(
        "an Excel workbook",
        rb"PK\x03\x04.{26}(\[Content_T|docProps/|_rels/|xl/)",
        WORKBOOK_SUFFIXES,
    ),
    Kind("a NumPy archive", rb"PK\x03\x04.{26}[\w. -]+\.npy", (".npz",)),
    Kind("a PyTorch file", rb"PK\x03\x04.{26}[^/]+/data\.pkl|\x80\x02\x8a\nl", (".pt", ".pth")),
    Kind(
        "a workbook or ZIP archive",
        rb"PK\x03\x04",
        (*WORKBOOK_SUFFIXES, ".npz", ".pt", ".pth"),
        "unpack it",
    ),
    Kind("an old or encrypted Excel workbook", rb"\xd0\xcf\x11\xe0", (), "save it as plain .xlsx"),
    Kind(
        "a compressed file", rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a", (), "unpack it"
    ),
    Kind(
        "an Octave text file", rb"# Created by Octave", (".txt", ".dat", ".csv"), "save it with -v7"
    ),
    Kind("a Python pickle", rb"\x80[\x03-\x05]", (), "save arrays with numpy.savez"),
    _SIEMENS,
    Kind("an HDF4 file", rb"\x0e\x03\x13\x01"),
    Kind("an SQLite database", rb"SQLite format 3"),
    Kind("an Arrow file", rb"ARROW1\0"),
    Kind("a LabVIEW TDMS file", rb"TDSm"),
    Kind("a Parquet file", rb"PAR1[\x00-\x20]"),
    Kind("a NetCDF file", rb"CDF[\x01\x02\x05]"),
    Kind("a WAV recording", rb"RIFF....WAVE"),
    Kind("a Tektronix waveform", rb"..:WFM#|:WFMPRE?:"),
    Kind("a LeCroy waveform", rb"(#\d{10})?WAVEDESC"),
    Kind("a PNG image", rb"\x89PNG", (".png",)),
    Kind("a JPEG image", rb"\xff\xd8\xff", (".jpg", ".jpeg")),
    Kind("a TIFF image", rb"II[*+]\x00|MM\x00[*+]", (".tif", ".tiff")),
    Kind("a GIF image", rb"GIF8[79]a", (".gif",)),
    Kind("a WebP image", rb"RIFF....WEBP", (".webp",)),
    Kind("a DICOM file", rb".{128}DICM", (), _PICTURE),
    Kind("a NIfTI volume", rb".{344}n[+i]1\x00", (), _PICTURE),
    Kind("an NRRD volume", rb"NRRD000\d", (), _PICTURE),
    Kind("an MRC volume", rb".{208}MAP [\x11\x44]", (), _PICTURE),
    Kind("a Zeiss CZI image", rb"ZISRAWFILE", (), _PICTURE),
    Kind("a Nikon ND2 image", rb"\xda\xce\xbe\x0a", (), _PICTURE),
    Kind("a FITS file", rb"SIMPLE  =", (), _PICTURE),
    Kind("a JPEG 2000 image", rb"\x00\x00\x00\x0cjP  |\xff\x4f\xff\x51", (), _PICTURE),
    Kind("a JPEG XL image", rb"\x00\x00\x00\x0cJXL ", (), _PICTURE),
    Kind("an AVIF or HEIC image, or a video", rb"\x00...ftyp|RIFF....AVI ", (), _PICTURE),
    Kind("an OpenEXR image", rb"v/1\x01", (), _PICTURE),
    Kind("a Radiance image", rb"#\?(RADIANCE|RGBE)", (), _PICTURE),
    Kind("a Photoshop file", rb"8BPS\x00", (), _PICTURE),
    Kind("an icon", rb"\x00\x00\x01\x00[^\x00]\x00", (), _PICTURE),
    Kind("a PDF or PostScript document", rb"%PDF-|%!PS", (), _PICTURE),
    Kind("an SVG drawing", rb"(<\?xml.*)?<svg", (), _PICTURE),
)


def identify(head: bytes) -> Kind | None:
    head = head[:SIGNATURE_BYTES]
    return next((kind for kind in _KINDS if re.match(kind.signature, head, re.S)), None)


def is_siemens(path: Path) -> bool:
    """Tables of text end in .dat too."""
    if path.suffix.lower() not in _SIEMENS.suffixes or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return identify(file.read(SIGNATURE_BYTES)) is _SIEMENS
    except OSError:
        return False


def is_raw_scan(path: Path) -> bool:
    """Whether it is of a type that only MRI scanners' data have."""
    return path.suffix.lower() == ".mrd" or is_siemens(path)


def other_kind(head: bytes, suffix: str) -> str | None:
    """What to tell the user, if the file is of a known kind that its suffix does not read."""
    kind = identify(head)
    if kind is None or suffix.lower() in kind.suffixes:
        return None
    if kind.suffixes and kind.remedy == Kind._field_defaults["remedy"]:
        return f"it is {kind.name}, despite its name: rename it to end in {kind.suffixes[0]}"
    return f"it is {kind.name}, which is not read: {kind.remedy}"
