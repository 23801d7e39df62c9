"""The one reader of readings files, for the command line and the API alike."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from kernelvar._feeder import Feeder
from kernelvar._readings.account import Account
from kernelvar._readings.containers.workbook import workbook_sheets
from kernelvar._readings.errors import ProblemLog, option, quoted
from kernelvar._readings.file_account import FileAccount
from kernelvar._readings.formats.detection import sheet_rows, text_rows
from kernelvar._readings.frames import merge
from kernelvar._readings.limits import Limits
from kernelvar._readings.meter_index import MeterIndex
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.raw_rows import UNNAMED, RawRows, check_values, side_by_side
from kernelvar._readings.source import Source
from kernelvar._readings.table import TABLES, Readings
from kernelvar._readings.unpacking import ZIP_MAGIC, File, Unpacker
from kernelvar._readings.voltage_bases import VoltageBases
from shared._wording import listed


def read_readings(
    path: str | PathLike[str], feeder: Feeder | None = None, options: ReadOptions | None = None
) -> Readings:
    """Read a file, or a folder or archive of them. Later names correct earlier ones.

    With a `feeder`, meter ids become site ids, unknown names are refused, and times without an
    offset are in its zone. Raises `ReadingsError`, which lists each fault with its row and field.
    """
    return read_paths([Path(path)], feeder, options)[0]


def read_paths(
    paths: Iterable[Path], feeder: Feeder | None, options: ReadOptions | None
) -> tuple[Readings, Account]:
    """`read_readings` for several paths at once, with the account of their rows and energy."""
    unpacker = Unpacker(Limits())
    files = (file for path in paths for file in unpacker.from_path(path))
    return _read(files, unpacker, feeder, options)


def parse_readings(
    data: bytes,
    feeder: Feeder | None,
    options: ReadOptions | None = None,
    *,
    origin: str = "the body",
    limits: Limits | None = None,
    default_site: str | None = None,
) -> Readings:
    """`read_readings` for the bytes of a file. `default_site` is for one that names none."""
    unpacker = Unpacker(limits or Limits())
    files = unpacker.from_file(File(origin, "", data))
    return _read(files, unpacker, feeder, options, default_site)[0]


def _read(
    files: Iterable[File],
    unpacker: Unpacker,
    feeder: Feeder | None,
    options: ReadOptions | None,
    default_site: str | None = None,
) -> tuple[Readings, Account]:
    options, limits = options or ReadOptions(), unpacker.limits
    indexes = {key: MeterIndex(feeder, key) for key in TABLES}
    zone = feeder.timezone if feeder else None
    bases = VoltageBases(feeder, indexes, options.nominal_voltage)
    raws: list[RawRows] = []
    noted: dict[str, list[str]] = {}
    accounts: list[tuple[str, FileAccount]] = []
    count = 0
    for file in files:
        log = ProblemLog(file.origin)
        whole = Source(log, file.stem, options, limits, indexes, zone, bases, default_site)
        for source, own in _parts(file, whole):
            raws += [replace(raw, account=source.account) for raw in _checked(own, source)]
            accounts.append((source.log.origin, source.account))
            count += _count(own)
            limits.check_rows(count, file.origin)
            if not any(len(raw.rows) for raw in own):
                source.notes.append("It holds no readings.")
            for note in dict.fromkeys(source.notes):
                noted.setdefault(note, []).append(source.stem or source.log.origin)
        del file  # its bytes are as large as its readings
    notes = [
        note if len(names) == len(accounts) else f"{listed(names, 3)}: {note}"
        for note, names in noted.items()
    ]
    readings = merge(raws, indexes, unpacker.notes + notes, holes_are_zero=options.holes == "zero")
    total = Account(accounts, readings)
    if options.large_loss != "accept":
        total.refuse_losses()
    return readings, total


def _count(raws: list[RawRows]) -> int:
    """Readings, however many fields and channels each has."""
    counts: dict[tuple[str, ...], int] = {}
    for raw in raws:
        counts[raw.rows.names] = max(counts.get(raw.rows.names, 0), len(raw.rows))
    return sum(counts.values())


def _parts(file: File, source: Source) -> Iterator[tuple[Source, list[RawRows]]]:
    if not file.data.startswith(ZIP_MAGIC):
        yield source, text_rows(file.data, source)
        return
    sheets = workbook_sheets(file.data, source)
    for title, sheet in sheets.items():
        log = ProblemLog(f"sheet {quoted(title)} of {file.origin}")
        stem = title if len(sheets) > 1 or source.knows(title) else source.stem
        page = replace(source, log=log, stem=stem, notes=list(source.notes), account=FileAccount())
        yield page, sheet_rows(sheet, page)


def _checked(raws: list[RawRows], source: Source) -> list[RawRows]:
    """Name a lone meter, check every row, and raise whatever the file has shown wrong."""
    named = [raw for raw in raws if raw.key != "site"]
    own = [raw for raw in raws if raw.key == "site"]
    with source.tolerating(bool(own) and all(raw.unasked for raw in own)) as tolerant:
        named = _with_site(raws, tolerant)
    raws = [_of_bus(raw, source) for raw in named]
    hint = f", or leave such rows out with {option('unknown_sites', 'skip')}"
    reported: set[tuple[str, ...]] = set()
    sound = []
    for raw in raws:
        with source.tolerating(raw.unasked) as tolerant:
            check_values(raw, tolerant.log, source.limits.latest_s)
            if raw.unasked:
                tolerant.log.raise_if_any()
            sound.append(source.bases.in_per_unit(raw, source.log, source.notes))
        if raw.unasked:
            continue
        meter_index = source.indexes[raw.key]
        garbled = [n for n in raw.rows.names if not n.isascii() and not source.knows(n, raw.key)]
        if garbled and source.guessed_encoding:
            raise source.log.refusal(
                f"it is not UTF-8, and as cp1252 it has the name {quoted(garbled[0])}: "
                f"give its code page, as in {option('encoding', 'cp1252')}",
                field=raw.key,
            )
        if source.options.unknown_sites != "skip":
            meter_index.unknown(raw, source.log, hint, reported)
    source.log.raise_if_any()
    return side_by_side(sound)


def _of_bus(raw: RawRows, source: Source) -> RawRows:
    """Voltages under the name of a voltage meter, and of no site, are that bus's."""
    of_bus = (source.knows(name, "bus") and not source.knows(name) for name in raw.rows.names)
    return replace(raw, key="bus") if raw.key == "site" and raw.is_voltage and all(of_bus) else raw


def _with_site(raws: list[RawRows], source: Source) -> list[RawRows]:
    """Put the site of the options, or of the file's name, on a file that holds one meter."""
    own = [raw for raw in raws if raw.key == "site"]
    own = [raw for raw in own if not raw.unasked] or own
    names = sorted({name for raw in own for name in raw.rows.names})
    site = source.options.site
    if site and len(names) > 1:
        raise source.log.refusal(
            f"{option('site', site)} is for a file of one meter, and this has {listed(names)}: "
            "list each in a site's meter_ids"
        )
    if not site and len(names) == 1 and not source.knows(names[0]):
        has_feeder = bool(source.indexes["site"].ids)
        is_anonymous = names == [UNNAMED]
        only_voltage = all(raw.is_voltage for raw in own)
        is_bus = is_anonymous and only_voltage and source.knows(source.stem, "bus")
        if source.knows(source.stem) or is_bus or (is_anonymous and not has_feeder):
            site = source.stem
        if site and any(len(raw.rows) for raw in raws):
            source.notes.append("The site was taken from the name of the file or sheet.")
        site = site or (source.default_site if is_anonymous else None)
        if is_anonymous and not site:
            whose = "site or bus" if only_voltage else "site"
            raise source.log.refusal(
                f"no column names the {whose}: add one, name it as in "
                f"{option('column', 'Meter=site')}"
                f", or give the whole file's with {option('site', 'ID')}",
                field="site",
            )
    if not site:
        return raws
    return [
        replace(raw, rows=replace(raw.rows, names=(site,)))
        if raw.key == "site" and list(raw.rows.names) == names
        else raw
        for raw in raws
    ]
