"""The settings file: what a run took each file to be, as TOML to correct and pass back.

Its keys are the instrument's flags. Those under ``[instrument]`` hold for the whole run, and each
``[[files]]`` table has those of some inputs. Paths start at the file's own folder.
"""

import argparse
import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_turboamp._limits import dimensions
from torch_turboamp.cli._console import warn
from torch_turboamp.cli.reconstruct._instruments import add_instruments
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab import Instrument
from torch_turboamp.io.lab.instrument import Findings
from torch_turboamp.io.lab.options import INSTRUMENTS, NAMES, flag, given
from torch_turboamp.io.lab.sinogram import is_data_exchange

_HEADING = """\
# What turboamp took each file to be. Correct it, and pass it back with --settings.
# The keys are the flags of "turboamp reconstruct", and paths start at this file's folder."""
_MOST_NOTES = 8

Flags = dict[str, Any]


@dataclass
class Settings:
    """The instrument's flags, and those that differ for some inputs, by their real paths."""

    flags: Flags
    files: dict[Path, Flags] = field(default_factory=dict)


def gather_settings(args: argparse.Namespace) -> Settings:
    """Those of ``--settings``, under those of the command line."""
    typed = given(vars(args))
    if args.settings is None:
        if not typed.keys() & INSTRUMENTS.keys() and all(map(is_data_exchange, args.inputs)):
            typed["sinogram"] = True
        return Settings(typed)
    with reading(args.settings):
        try:
            content = tomllib.loads(args.settings.read_text("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"it is not valid TOML in UTF-8 ({error}): correct it") from None
        tables, folder = content.pop("files", []), args.settings.parent
        flags = _parsed(content.pop("instrument", {}), folder)
        if content or not isinstance(tables, list):
            stray = next(iter(content), "files")
            raise ValueError(f"{stray} is out of place: use [instrument] and [[files]]")
        settings = Settings(flags | typed)
        for table in tables:
            paths = table.pop("paths", None) if isinstance(table, dict) else None
            if not isinstance(paths, list) or not all(isinstance(path, str) for path in paths):
                raise ValueError('each [[files]] needs its inputs, as in paths = ["y.csv"]')
            own = {key: value for key, value in _parsed(table, folder).items() if key not in typed}
            for path in paths:
                settings.files.setdefault((folder / path).resolve(), {}).update(own)
    return settings


def mention_unused(settings: Settings, inputs: Iterable[Path]) -> None:
    if unused := sorted(settings.files.keys() - {path.resolve() for path in inputs}):
        warn(f"the settings name {len(unused)} file(s) that are no inputs, such as {unused[0]}")


def save_settings(
    args: argparse.Namespace, settings: Settings, lab: Instrument, inputs: Mapping[Path, Findings]
) -> None:
    target = args.save_settings
    content = _encoded(settings, lab, inputs, target.parent)
    replaceable = args.overwrite and target.suffix.lower() == ".toml"
    if target.exists() and not replaceable and target.read_bytes() != content:
        raise ValueError(
            f"{target} exists, and may hold your corrections: choose another name for "
            "--save-settings, or pass --overwrite to replace a .toml file"
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content)


def _encoded(
    settings: Settings, lab: Instrument, inputs: Mapping[Path, Findings], folder: Path
) -> bytes:
    """Inputs that were read alike share a table. ``folder`` is where the file will be."""
    flags = settings.flags | {k: v for array in lab.own_arrays for k, v in array.choices.items()}
    lines = [_HEADING, "", "[instrument]"]
    lines += _comments([note for array in lab.own_arrays for note in array.notes])
    lines += _lines(flags, folder)
    alike: dict[tuple[str, ...], tuple[list[str], list[str]]] = {}
    for path, found in inputs.items():
        choices = given(found.choices) | settings.files.get(path.resolve(), {})
        own = {name: choices[name] for name in lab.options.per_file if name in choices}
        paths, notes = alike.setdefault(tuple(_lines(own, folder)), ([], []))
        paths.append(_value(path, folder))
        notes += found.notes
    for keys, (paths, notes) in alike.items():
        listed = paths[0] if len(paths) == 1 else "".join(f"\n    {p}," for p in paths) + "\n"
        lines += ["", "[[files]]", f"paths = [{listed}]", *_comments(notes), *keys]
    return "\n".join([*lines, ""]).encode(errors="replace")


def _parsed(table: object, folder: Path) -> Flags:
    """Each value goes through its flag's own parser."""
    if not isinstance(table, dict):
        raise ValueError("instrument must be a table, written as [instrument]")
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_instruments(parser)
    flags = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in NAMES:
            raise ValueError(f"{key} is no flag of an instrument: correct or delete it")
        if value is False and name != "sparse":
            continue
        word = f"{flag(name)}={value}"
        if isinstance(value, bool):
            word = flag(name if value else f"no_{name}")
        try:
            parsed = getattr(parser.parse_known_args([word])[0], name)
        except argparse.ArgumentError as error:
            raise ValueError(f"{key}: {error.message}") from None
        flags[name] = folder / parsed if isinstance(parsed, Path) else parsed
    return flags


def _lines(flags: Flags, folder: Path) -> list[str]:
    return [f"{flag(name)[2:]} = {_value(value, folder)}" for name, value in flags.items()]


def _value(value: object, folder: Path) -> str:
    if isinstance(value, Path):
        try:
            value = Path(os.path.relpath(value.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another drive
            value = str(Path(str(value)).resolve())
    text = json.dumps(dimensions(value) if isinstance(value, tuple) else value, ensure_ascii=False)
    return text.replace("\x7f", r"\u007f")  # JSON leaves it bare, and TOML does not


def _comments(notes: list[str]) -> list[str]:
    shown = list(dict.fromkeys(notes))[:_MOST_NOTES]
    return ["# " + "".join(c if c.isprintable() else " " for c in note) for note in shown]
