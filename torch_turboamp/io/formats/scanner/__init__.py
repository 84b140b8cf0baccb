"""An MRI scanner's raw files, as zero-filled Cartesian k-space.

`mrd` and `siemens` each give a file's `readouts` and its `protocol`, and `sorting` puts them on the
grid. The first two need the ``mri`` extra.
"""

from pathlib import Path

from torch_turboamp.io.checks import NoMeasurements
from torch_turboamp.io.extras import require
from torch_turboamp.io.formats.isolation import isolated
from torch_turboamp.io.formats.scanner.sorting import Scan
from torch_turboamp.io.variables import Variable


def ismrmrd_variables(path: Path, groups: list[str]) -> list[Variable]:
    """Of the first of the HDF5 ``groups`` that hold a scan."""
    require("ismrmrd", "reading an ISMRMRD file", NoMeasurements)
    from torch_turboamp.io.formats.scanner.mrd import read_scan

    scan = isolated(read_scan, path, groups[0])
    if groups[1:]:
        scan.notes.append(f"the scan in {groups[0]} was read, not {', '.join(groups[1:])}")
    return _variables(scan)


def siemens_variables(path: Path) -> list[Variable]:
    require("twixtools", "reading a Siemens raw file", NoMeasurements)
    from torch_turboamp.io.formats.scanner.siemens import read_scan

    return _variables(read_scan(path))


def _variables(scan: Scan) -> list[Variable]:
    details = {"axes": scan.axes, "acquisition": scan.acquisition, "notes": tuple(scan.notes)}
    return [Variable.of("kspace", scan.kspace, **details)]
