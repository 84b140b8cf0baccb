"""Tables that imitate what oscilloscopes, DAQ programs, power meters and scripts export."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch

pytestmark = pytest.mark.usefixtures("any_size")

RANDOM = np.random.RandomState(0)
M = 100
Y = np.round(2 + 0.3 * RANDOM.randn(M), 6)
OTHER = np.round(1 + 0.3 * RANDOM.randn(M), 6)
COUNTS = RANDOM.poisson(900, M)
SHUFFLED = RANDOM.permutation(M)
START = datetime.datetime(2024, 3, 12, 23, 59, 40)
FIELDS = {
    "i": np.arange(M),
    "k": np.arange(1, M + 1),
    "v": Y,
    "w": OTHER,
    "c": COUNTS,
    "t": np.arange(M) * 1e-3,
    "before": np.arange(M) * 1e-3 - 0.05,
    "jitter": np.arange(M) * 1e-3 + RANDOM.uniform(0, 4e-4, M),
    "wild": np.arange(M) * 1e-3 + RANDOM.uniform(0, 3e-3, M),
    "epoch": 1.7e9 + np.cumsum(RANDOM.exponential(0.01, M)),
    "paused": np.arange(M) * 1e-3 + 30 * (np.arange(M) > 60),
    "coarse": 1700000000 + np.arange(M) // 40,
    "wraps": (65000 + 37 * np.arange(M) + RANDOM.randint(0, 5, M)) % 65536,
    "dt": RANDOM.uniform(0.9, 1.1, M),
    "celsius": 21 + RANDOM.rand(M),
    "ttl": 5 * (np.arange(M) % 2),
    "when": [START + datetime.timedelta(seconds=0.37 * i) for i in range(M)],
}


def write(head, row, tail="", rows=range(M), name="y.csv", **changed):
    fields = FIELDS | changed
    lines = [row.format(**{key: values[i] for key, values in fields.items()}) for i in rows]
    Path(name).write_text(head + "\n".join(lines) + "\n" + tail, "utf-8", newline="\r\n")
    return name


def lvm(columns, decimal="."):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\nSeparator\tTab\n"
        f"Decimal_Separator\t{decimal}\nMulti_Headings\tNo\nDate\t2024/03/12\n"
        f"Time\t10:15:02{decimal}4471\n***End_of_Header***\t\n\t\nChannels\t1\t\nSamples\t100\t\n"
        f"Y_Unit_Label\tVolts\t\nX0\t0{decimal}00E+0\t\nDelta_X\t0{decimal}001\t\n"
        f"***End_of_Header***\t\t\n{columns}\n"
    )


EXPORTS = {
    "clock": ("timestamp,voltage\n", "{epoch:.6f},{v}"),
    "clock, no header": ("", "{epoch:.6f},{v}"),
    "clock last, no header": ("", "{v},{jitter:.6f}"),
    "clock that steps back": ("", "{wild:.6f},{v}"),
    "clock with a pause": ("", "{paused:.4f},{v}"),
    "clock in whole seconds": ("", "{coarse},{v}"),
    "clock that wraps": ("", "{v},{wraps}"),
    "three clocks": ("", "{k}\t{v}\t{epoch:.4f}\t{t:.3f}"),
    "clock in another language": ("czas;napięcie\n", "{jitter:.6f};{v}"),
    "intervals": ("dt (s),time step,signal\n", "{t:.3f},{dt:.4f},{v}"),
    "settings above": (
        "Model,X1\nFirmware,1.2.3\nSample Interval,0.001\nRecord Length,100\n,\nLabel,\nTIME,CH1\n",
        "{before:.4e},{v}",
    ),
    "settings and no header": ("Exposure,10\nGain,2.5\n", "{t:.3f},{v}"),
    "settings over one column": ("Points,100\nRate,1000\nDate,2024-03-12\n", "{v}"),
    "settings as a small table": ("Points,Interval\n100,0.001\nTime,Ampl\n", "{t:.3f},{v}"),
    "settings with equals signs": ("[Setup]\nrate=1000\nrange = 5 V\n[Data]\n", "{t:.3f} {v}"),
    "settings in other separators": ("Gain; 2,5\nStart 2024-03-12 10:00\nt,v\n", "{t:.3f},{v}"),
    "settings over dates": ("Gain,2\nRate,10\nA,1\nB,3\nC,4\nwhen,volts\n", "{when},{v}"),
    "long settings": ("".join(f"Key{n},{n * 7 % 11}\n" for n in range(60)) + "X,Y\n", "{i},{v}"),
    "numbered channel": ("x-axis,1\nsecond,Volt\n", "{before:+.6E},{v:+.6E}"),
    "start and increment": ("X,CH1,Start,Increment,\nSequence,Volt,-6e-03,1e-05\n", "{i},{v},"),
    "units and a gap": ("Time,Channel A\n(ms),(V)\n\n", "{jitter:.8f},{v}"),
    "segments": (
        "SCOPE,4711,Waveform\nSegments,1,SegmentSize,100\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,12-Mar-2024 10:00:01,0\nTime,Ampl\n",
        "{before:.4f},{v}",
    ),
    "commented settings": ("#Rate: 1e+03Hz\n#Samples: 100\n\nTime (s),Channel 1 (V)\n", "{t},{v}"),
    "numpy header": ("# time volts temperature\n", "{t:.6e} {v:.6e} {celsius:.6e}"),
    "percent comments": ("% lock-in\n% 100 points\n% Time (s), R (V)\n", "{t:.4f}, {v}"),
    "aligned": (
        "  Time (s)    Power (W)   Temp (C)\n  ----  ----  ----\n",
        "{t:9.4f} {v:12} {celsius:9.2f}",
    ),
    "power meter": (
        "Meter;S/N 1234\nWavelength;633 nm\n\nSamples ;Date (MM/dd/yyyy) ;Time of day ;Power (W)\n",
        "{i};{when:%m/%d/%Y};{when:%H:%M:%S.%f};{v:.6E}",
    ),
    "dotted dates": ("", "{when:%d.%m.%Y}\t{when:%H:%M:%S}\t{v}\tW"),
    "named months": ("", '"{when:%b %d, %Y %I:%M:%S %p}",{v}'),
    "iso dates": ("time,value\n", "{when:%Y-%m-%dT%H:%M:%S.%fZ},{v}"),
    "compact dates": ("date,time,value\n", "{when:%Y%m%d},{when:%H%M%S},{v}"),
    "date in parts": ("", "2024 3 {when.day} {when.hour} {when.minute} {when.second} {v}"),
    "serial monitor": ("ready\n", "{when:%H:%M:%S}.{i:03d} -> {v}"),
    "units in cells": ("Reading,Time\n", "{v} VDC,{jitter:.5f} s"),
    "housekeeping": (
        "Scan,Power,Temperature (C),Wavelength,Trigger,Std dev,OK\n",
        "{k},{v},{celsius:.2f},633,{ttl},{dt:.3f},True",
    ),
    "trigger and idle channel": ("Time,CH1,CH2,CH3\n", "{t:.3f},{ttl},{v},0.000"),
    "data logger": (
        '"TOA5","Bench","7"\n"TIMESTAMP","RECORD","Diode"\n"TS","RN","mV"\n"","","Smp"\n',
        '"{when:%Y-%m-%d %H:%M:%S}",{i},{v}',
    ),
    "pandas": (",time,voltage\n", "{i},{jitter},{v}"),
    "pandas series": (",0\n", "{i},{v}"),
    "pandas without names": ("0,1\n", "{jitter},{v}"),
    "r": ('"time" "volts"\n', '"{k}" {jitter:.6f} {v}'),
    "summary below": ("time,voltage\n", "{t:.3f},{v}", "Mean,2.01\nStd,0.3\nEnd of data\n"),
    "summary below dates": ("time,voltage\n", "{when},{v}", "Mean,2.01\n"),
    "summary below names": ("file,voltage\n", "p{i}.png,{v}", "Mean,2.01\n"),
    "clock rounded to a constant": ("", "{epoch:.5e},{v}"),
    "a date above dates": ("2024-03-12\n", "{when},{v}"),
    "numbers with a hash": ("", "#{k},{v}"),
    "a remark of two lines": ('time,volts,"remark\nif any"\n', "{t},{v},ok"),
    "a stray quote": ('Probe,"10x\ntime,volts\n', "{t},{v}"),
    "margin": (",,\n,time,voltage\n", ",{t:.3f},{v}"),
    "labview": (lvm("X_Value\tVoltage\tComment"), "{t:.6f}\t{v}"),
    "labview without x": (lvm("X_Value\tVoltage\tComment"), "\t{v}"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_the_signal_is_found(readings, export):
    np.testing.assert_allclose(readings(write(*EXPORTS[export])), [Y], rtol=1e-6)


@pytest.mark.parametrize("export", EXPORTS)
def test_it_is_found_without_knowing_the_count(shots, export):
    (shot,) = shots(write(*EXPORTS[export]), operator="signs", shape=(16, 16))
    np.testing.assert_allclose(shot.y, [Y], rtol=1e-6)


@pytest.mark.parametrize("head", ["", "time_ms,adc\n", "n,counts\n"])
def test_whole_numbers(readings, head):
    assert readings(write(head, "{i},{c}")).tolist() == [COUNTS.tolist()]


def test_labview_with_decimal_commas(readings):
    commas = {"v": [f"{v:.3f}".replace(".", ",") for v in Y]}
    name = write(lvm("X_Value\tVoltage\tComment", ","), "\t{v}", name="y.lvm", **commas)
    np.testing.assert_allclose(readings(name), [Y], atol=1e-3)


@pytest.mark.parametrize("row", ["{s},,{t:.6f},{v},", "{t:.6f},{v},,{s}", "{s},{t:.6f},{v}"])
def test_settings_beside(readings, row):
    settings = ["Record Length,100", "Interval,0.001", ",", "Source,CH1", "Probe,10"] + [","] * M
    np.testing.assert_allclose(readings(write("", row, s=settings)), [Y], rtol=1e-6)


def test_two_signals_are_named_and_one_can_be_chosen(readings, shots):
    name = write("Time,CH1,CH2\n", "{jitter},{v},{w}")
    np.testing.assert_allclose(readings(name), [Y, OTHER], rtol=1e-6)
    assert "column 2 (CH1), column 3 (CH2) were each taken" in shots.notes
    for choice in ("CH2", "ch2", "3"):
        np.testing.assert_allclose(readings(name, variable=choice), [OTHER], rtol=1e-6)
    with pytest.raises(ValueError, match=r"no such array.*CH1"):
        readings(name, variable="CH7")


@pytest.mark.parametrize("labels", [("", ""), ("time,", "voltage,")])
def test_series_along_rows(readings, labels):
    rows = (",".join(map(str, values)) for values in (FIELDS["jitter"], Y))
    Path("y.csv").write_text("".join(f"{a}{b}\n" for a, b in zip(labels, rows, strict=True)))
    np.testing.assert_allclose(readings("y.csv"), [Y], rtol=1e-6)


def test_a_row_for_each_frame_keeps_a_reading_that_only_rises(readings):
    frames = RANDOM.rand(20, M)
    frames[:, 5] = np.linspace(1, 2, 20)
    for table in (frames, np.c_[FIELDS["epoch"][:20], frames], np.c_[frames, FIELDS["t"][:20]]):
        np.savetxt("y.csv", table, delimiter=",")
        np.testing.assert_allclose(readings("y.csv"), frames, rtol=1e-6)


def test_a_blank_frame_among_images_stays(readings):
    np.savetxt("y.csv", np.c_[Y, 0 * Y, OTHER])
    assert len(readings("y.csv")) == 3


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("pattern,voltage\n", "{i},{v}"),
        ("voltage,PatternID\n", "{v},{k}"),
        ("", "{k},{v}"),
        (",voltage\n", "{i},{v}"),
        ("index,time,mask no,voltage\n", "{n},{later},{i},{v}"),
        ("file,voltage\n", "C:\\run 2\\pat_{k}.png,{v}"),
        ("", "H{i:04d}\t{v}"),
    ],
)
def test_a_column_gives_the_order(readings, shots, head, row):
    place = np.argsort(SHUFFLED)
    name = write(head, row, rows=SHUFFLED, n=place, later=place / 7)
    np.testing.assert_allclose(readings(name), [Y], rtol=1e-6)
    assert "sorted by" in shots.notes
    np.testing.assert_allclose(readings(name, sort_by="none"), [Y[SHUFFLED]], rtol=1e-6)


@pytest.mark.parametrize("row", ["{jitter},{v}", "{when:%d/%m/%Y %H:%M:%S.%f},{v}"])
def test_newest_first(readings, row):
    name = write("time,voltage\n", row, rows=range(M)[::-1])
    np.testing.assert_allclose(readings(name), [Y], rtol=1e-6)


def test_numbers_with_gaps_need_the_flag(readings):
    name = write("pattern,voltage\n", "{i},{v}", rows=SHUFFLED, i=np.arange(M) ** 2)
    with pytest.raises(ValueError, match="--sort-by 1"):
        readings(name)
    np.testing.assert_allclose(readings(name, sort_by="pattern"), [Y], rtol=1e-6)


def test_repeats_of_a_pattern_are_averaged(readings):
    rows = RANDOM.permutation([*range(M), *range(M), *range(30)])
    name = write("pattern,voltage\n", "{i},{v}", rows=rows)
    np.testing.assert_allclose(readings(name), [Y], rtol=1e-6)


def test_a_header_on_every_page_and_two_recordings(readings):
    first = Path(write("time,voltage\n", "{t},{v}", rows=range(60))).read_text()
    rest = Path(write("time,voltage\n", "{t},{v}", rows=range(60, M))).read_text()
    Path("y.csv").write_text(first + rest)
    np.testing.assert_allclose(readings("y.csv"), [Y], rtol=1e-6)
    dark = Path(write("Dark\ntime,voltage\n", "{t},{w}")).read_text()
    write(dark + "Lit\ntime,voltage\n", "{t},{v}")
    with pytest.raises(ValueError, match=r"table1 .*table2 .*--variable"):
        readings("y.csv")
    np.testing.assert_allclose(readings("y.csv", variable="table2"), [Y], rtol=1e-6)


@pytest.mark.parametrize("row", ["{t},{a} {unit}", "{t},{a},{unit}"])
def test_a_meter_that_changes_its_range(readings, row):
    units = {"a": np.where(Y < 2, Y * 1e3, Y), "unit": np.where(Y < 2, "\u00b5W", "mW")}
    np.testing.assert_allclose(readings(write("", row, **units)), [Y * 1e-3], rtol=1e-6)


def test_decibels(readings):
    name = write("Time (s),Power (dBm)\n", "{t},{v}", v=10 * np.log10(Y))
    np.testing.assert_allclose(readings(name), [Y], rtol=1e-6)


@pytest.mark.parametrize("row", ["{t},{v}", "{v}"])
@pytest.mark.parametrize("code", ["9.9E+37", "-9.91e37", "OVLD", "Over range", "+Inf", "-9999"])
@pytest.mark.parametrize("place", [0, 7, M - 1])
def test_an_over_range_reading_is_named(readings, row, code, place):
    values = [code if i == place else v for i, v in enumerate(Y)]
    with pytest.raises(ValueError, match=rf"line {place + 2}: .*over-range"):
        readings(write(row.format(t="time", v="voltage") + "\n", row, v=values))


def test_a_fault_in_an_unused_column_costs_nothing(readings):
    name = write("time,voltage,temp\n", "{t},{v},{celsius}", celsius=["", *FIELDS["celsius"]])
    np.testing.assert_allclose(readings(name), [Y], rtol=1e-6)


@pytest.mark.parametrize(
    ("head", "row", "changed", "cause"),
    [
        ("index,voltage\n", "{i},", {}, r"\(voltage\) is empty"),
        ("time,voltage,temp\n", "{t},,{celsius}", {}, r"\(voltage\) is empty"),
        ("time,voltage\n", "{epoch},NaN", {}, "no signal"),
        ("", "{t},{v}", {"t": -FIELDS["jitter"]}, "--sort-by 1"),
        ("time,gain,temp\n", "{t},2,{celsius}", {}, "none of .* looks like a signal"),
        ("", "{epoch}", {}, "no signal"),
        ("", "{i} {jitter}", {}, "no signal"),
        ("time,voltage\n", "{t},{v}", {"v": [*Y[:5], "", *Y[6:]]}, "line 7: a cell is empty"),
        ("time,voltage\n", "{when},{v}", {"v": [*Y[:5], "", *Y[6:]]}, "line 7: a cell is empty"),
        ("time,voltage\n", "{when},{v}", {"v": ["", *Y[1:]]}, "line 2: a cell is empty"),
        ("voltage,time\n", "{v},{t}", {"v": ["", *Y[1:]]}, "line 2: a cell is empty"),
        ("voltage\n", "{v}", {"v": [*Y[:50], "oops", *Y[51:]]}, "line 52 .*oops"),
        ("pattern,voltage\n", "{i},{v}", {"i": [0, 1, 1, *range(3, M)]}, "skips pattern 2 and"),
    ],
)
def test_refusals(readings, head, row, changed, cause):
    with pytest.raises(ValueError, match=cause):
        readings(write(head, row, **changed))


def test_workbook(readings):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "A", None, "Gain", 2.5])
    sheet = book.create_sheet("Run 1")
    for row in [["Bench 2"], ["Rate", 1000], [], [None, "Date", "Sample", "Power"]]:
        sheet.append(row)
    for row in zip(FIELDS["when"], range(M), Y.round(3).tolist(), strict=True):
        sheet.append([None, *row])
    book.save("y.xlsx")
    np.testing.assert_allclose(readings("y.xlsx"), [Y.round(3)], rtol=1e-6)
    book.copy_worksheet(sheet).title = "Run 2"
    book.save("y.xlsx")
    with pytest.raises(ValueError, match=r"Run 1 .*Run 2 .*--variable"):
        readings("y.xlsx")
    assert len(readings("y.xlsx", variable="Run 2.Power")) == 1


def test_clocks_in_arrays(readings):
    for arrays in ({"data": np.c_[FIELDS["epoch"], Y]}, {"t": FIELDS["jitter"], "v": Y}):
        scipy.io.savemat("y.mat", arrays)
        np.testing.assert_allclose(readings("y.mat"), [Y], rtol=1e-6)
    np.savez("y.npz", t=FIELDS["t"], y=Y[:-1])
    with pytest.raises(ValueError, match=r"t \(100\) was taken for an index or a time axis"):
        readings("y.npz")


def test_an_array_that_may_give_the_order(readings):
    np.savez("y.npz", shown=SHUFFLED, y=Y[SHUFFLED])
    with pytest.raises(ValueError, match="--sort-by shown"):
        readings("y.npz")
    np.testing.assert_allclose(readings("y.npz", sort_by="shown"), [Y], rtol=1e-6)


PRINTED = {
    "scalars": lambda: "".join(f"np.float64({v})\n" for v in Y),
    "scalars in a log": lambda: "".join(f"{n},np.float32({v})\n" for n, v in enumerate(Y)),
    "tensors": lambda: "".join(f"{v!r}\n" for v in torch.tensor(Y)),
    "a list": lambda: f"[{', '.join(f'np.float64({v})' for v in Y)}]",
    "an array": lambda: str(Y),
    "a column": lambda: str(Y[:, None]),
    "a repr": lambda: repr(Y.astype("f4")),
    "a tensor": lambda: repr(torch.tensor(Y)),
}


@pytest.mark.parametrize("kind", PRINTED)
def test_printed_numbers(readings, kind):
    Path("y.txt").write_text(PRINTED[kind]())
    np.testing.assert_allclose(readings("y.txt"), [Y], atol=1e-4)


def test_a_printed_matrix_keeps_its_rows_and_an_abridged_one_is_refused(readings):
    Path("y.txt").write_text(str(np.stack([Y, OTHER])))
    np.testing.assert_allclose(readings("y.txt"), [Y, OTHER], rtol=1e-6)
    Path("y.txt").write_text(str(np.tile(Y, 20)))
    with pytest.raises(ValueError, match="savetxt"):
        readings("y.txt")


@pytest.mark.parametrize("samples", [1, 4])
@pytest.mark.parametrize("row", ["\t{v}\n", "{t}\t{v}\n"])
def test_labview_with_a_header_for_every_few_samples(readings, row, samples):
    head, _, segment = lvm("X_Value\tVoltage\tComment").partition("Channels")
    segment = "\t\nChannels" + segment.replace("Samples\t100", f"Samples\t{samples}")
    rows = [segment * (n % samples == 0) + row.format(t=n / 8, v=v) for n, v in enumerate(Y)]
    Path("y.lvm").write_text(head + "".join(rows))
    np.testing.assert_allclose(readings("y.lvm"), [Y], rtol=1e-6)


def test_a_file_of_many_parts_gets_a_short_message(readings):
    Path("y.csv").write_text("".join(f"Run {chr(65 + n % 26)}\n{v}\n" for n, v in enumerate(Y)))
    with pytest.raises(ValueError, match="expected 99") as error:
        readings("y.csv", count=99)
    assert len(str(error.value)) < 1500


@pytest.mark.parametrize("code", ["9.9E+37", "OVLD", "-9999", "NaN", ""])
def test_a_bad_cell_is_left_out_on_request(readings, code):
    name = write("time,voltage\n", "{t},{v}", v=[*Y[:7], code, *Y[8:]])
    with pytest.raises(ValueError, match="--drop-invalid"):
        readings(name)
    expected = np.where(np.arange(M) == 7, np.nan, Y)
    np.testing.assert_allclose(readings(name, drop_invalid=True), [expected], rtol=1e-6)
