"""Damages a small file of every type in many ways, and reads each result.

    python tests/mutations.py FOLDER [ROUNDS]

It names each mutation before trying it, so that the last line of a crash or a hang is its cause.
"""

import argparse
import faulthandler
import logging
import os
import random
import sys
import warnings
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image

from torch_turboamp.cli.reconstruct._settings import gather_settings
from torch_turboamp.io import read_image
from torch_turboamp.io.checks import FileError, reading
from torch_turboamp.io.formats import isolation, list_variables
from torch_turboamp.io.formats.table import splitting
from torch_turboamp.io.lab import open_instrument
from torch_turboamp.io.measurement import read_measurement
from torch_turboamp.io.output.folder import OutputFolder
from torch_turboamp.io.output.report import Row, encode_report, stored_row

RANDOM = np.random.RandomState(0)
Y = RANDOM.rand(16).round(4)
PAGES = RANDOM.randint(0, 256, (5, 8, 8)).astype(np.uint8)
SPARSE = scipy.sparse.csc_array(np.eye(4))
PATIENCE_SECONDS = 120


def write_samples():
    """In the current folder. Returns their names."""
    cell = np.array([Y[:3], "text", 1j * Y[:2]], object)
    workspace = {"y": Y, "run": {"c": cell, "A": SPARSE, "mask": SPARSE > 0}}
    scipy.io.savemat("v4.mat", {"y": Y, "A": SPARSE}, format="4")
    scipy.io.savemat("v6.mat", workspace)
    scipy.io.savemat("v7.mat", workspace, do_compression=True)
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        file["y"], file["#refs#/a"] = Y, Y[:3]
        file["c"] = np.array([file["#refs#/a"].ref], h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = "cell"
        file.create_group("A").update(data=SPARSE.data, ir=SPARSE.indices, jc=SPARSE.indptr)
        file["A"].attrs["MATLAB_sparse"] = 4
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("run/y", data=Y, compression="gzip")
    np.save("y.npy", Y)
    np.savez_compressed("y.npz", y=Y)
    scipy.sparse.save_npz("sparse.npz", SPARSE, compressed=False)
    torch.save({"y": torch.tensor(Y), "A": torch.eye(4).to_sparse_csr()}, "y.pt")
    Y.astype("c8").tofile("y.cfl")
    Path("y.hdr").write_text("# Dimensions\n16 1\n")
    book = openpyxl.Workbook()
    for value in Y:
        book.active.append([value])
    book.save("y.xlsx")
    rows = [f"10:00:{n:02},p{n}.png,{value} mV" for n, value in enumerate(Y)]
    Path("log.csv").write_text("\n".join(["Gain,2", 'time,"file",power', *rows, "Mean,0.5"]))
    np.savetxt("plain.csv", np.c_[np.arange(16), Y], "%g", ";")
    Path("printed.txt").write_text(repr(Y))
    end = "***End_of_Header***\n"
    segments = (f"Channels\t1\nSamples\t1\n{end}X_Value\tV\n\t{value}\n" for value in Y)
    Path("y.lvm").write_text(f"LabVIEW Measurement\n{end}{''.join(segments)}")
    tifffile.imwrite("stack.tif", PAGES, photometric="minisblack")
    tifffile.imwrite("lzw.tif", PAGES.astype("f4"), compression="lzw", predictor=True)
    tifffile.imwrite("rgb.tif", np.stack([PAGES] * 3, -1), compression="packbits")
    Path("deep.png").write_bytes(imagecodecs.png_encode(np.dstack(PAGES[:3] * np.uint16(257))))
    Image.fromarray(PAGES[0] * np.uint16(16)).save("y.pgm")
    Image.fromarray(PAGES[0]).save("y.gif")
    Path("s.toml").write_text('[instrument]\nshape = "4x4"\n[[files]]\npaths = ["y"]\ndelay = 1\n')
    stored = Path(__file__).parent / "fixtures" / "measurement-v1" / "dct.npz"
    Path("measured.npz").write_bytes(stored.read_bytes())
    return sorted(os.listdir())


def mutated(data, generator):
    """One byte changed, the end cut off, or a part repeated. Runs of zeros are mostly padding."""
    near_content = np.convolve(np.frombuffer(data, np.uint8), np.ones(7), "same")
    place = int(generator.choice(np.flatnonzero(near_content)))
    length = generator.randint(1, 16)
    changes = [0, 14, 255, data[place] ^ 1 << generator.randrange(8), generator.choice(b'",.\n[ ')]
    options = {
        f"byte {place} = {new}": data[:place] + bytes([new]) + data[place + 1 :] for new in changes
    }
    options[f"cut at {place}"] = data[:place]
    options[f"{length} bytes twice at {place}"] = data[: place + length] + data[place:]
    return generator.choice(list(options.items()))


def read_everything(path, instrument):
    def arrays(path):
        with reading(path):
            return [variable.load() for variable in list_variables(path)[0]]

    readers = {
        "s.toml": [lambda path: gather_settings(argparse.Namespace(settings=path))],
        "measured.npz": [read_measurement],
    }.get(path.name, [arrays, instrument.read])
    for read in readers + [read_image] * (path.suffix in (".tif", ".png", ".pgm")):
        try:
            read(path)
        except FileError as error:
            assert str(error).startswith(f"{path}: ") and len(str(error)) < 2500


def read_journal(path):
    folder = OutputFolder(path.parents[1], "test")
    folder.open([])
    stored = [stored_row(record.details) for record in folder.earlier(skip=())]
    folder.close()
    rows = [entry[1] for entry in stored if entry]
    encode_report(row for row in rows if not row.needs_attention)


def main(folder, rounds=60):
    os.chdir(folder)
    warnings.simplefilter("ignore")
    logging.disable()
    isolation.LEAST_SECONDS = 1
    splitting.LONGEST_UNFOLDED, splitting.FIRST_CHUNK = 100, 50
    names = write_samples()
    np.save("patterns.npy", RANDOM.rand(16, 4, 4))
    instrument = open_instrument(matrix=Path("patterns.npy"))
    output = OutputFolder(Path("out"), "test")
    output.open([])
    output.commit({"a": b"image"}, "key", (None, Row("y", "a", "converged", 30.5)))
    output.close()
    for path in [*map(Path, names), *Path("out").rglob("*.jsonl")]:
        data, generator = path.read_bytes(), random.Random(0)
        for _ in range(int(rounds)):
            change, damaged = mutated(data, generator)
            print(f"{path.name}: {change}", flush=True)
            path.write_bytes(damaged)
            faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
            if path.suffix == ".jsonl":
                read_journal(path)
            else:
                read_everything(path, instrument)
        path.write_bytes(data)


if __name__ == "__main__":
    main(*sys.argv[1:])
