"""The one reader of readings files, for the command line and the API alike."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from kernelvar._feeder import Feeder
from kernelvar._readings.account import Account
from kernelvar._readings.containers.workbook import workbook_sheets
from kernelvar._readings.errors import Limits, ProblemLog, option, quoted
from kernelvar._readings.file_account import Ledger
from kernelvar._readings.formats.detection import sheet_rows, text_rows
from kernelvar._readings.frames import merge
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.source import Source
from kernelvar._readings.table import TABLES, VOLTAGE, VOLTS, Readings
from kernelvar._readings.unpacking import ZIP_MAGIC, File, Unpacker
from kernelvar._readings.validation import UNNAMED, Directory, Sent, check_values
from kernelvar._readings.values.series import side_by_side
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
    return _read(files, unpacker, feeder, options or ReadOptions(), Limits())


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
    limits = limits or Limits()
    unpacker = Unpacker(limits)
    files = unpacker.from_file(File(origin, "", data))
    return _read(files, unpacker, feeder, options or ReadOptions(), limits, default_site)[0]


def _read(
    files: Iterable[File],
    unpacker: Unpacker,
    feeder: Feeder | None,
    options: ReadOptions,
    limits: Limits,
    default_site: str | None = None,
) -> tuple[Readings, Account]:
    directories = {key: Directory(feeder, key) for key in TABLES}
    zone = feeder.timezone if feeder else None
    bases = VoltageBases(feeder, directories, options.nominal_voltage)
    sents: list[Sent] = []
    noted: dict[str, list[str]] = {}
    ledgers: list[tuple[str, Ledger]] = []
    count = 0
    for file in files:
        whole = Source(
            ProblemLog(file.origin),
            file.stem,
            options,
            limits,
            directories,
            zone,
            bases,
            default_site,
        )
        for source, own in _parts(file, whole):
            sents += [replace(sent, ledger=source.ledger) for sent in _checked(own, source)]
            ledgers.append((source.log.origin, source.ledger))
            count += _count(own)
            limits.check_rows(count, file.origin)
            if not any(len(sent.rows) for sent in own):
                source.notes.append("It holds no readings.")
            for note in dict.fromkeys(source.notes):
                noted.setdefault(note, []).append(source.stem or source.log.origin)
        del file  # its bytes are as large as its readings
    notes = [
        note if len(names) == len(ledgers) else f"{listed(names, 3)}: {note}"
        for note, names in noted.items()
    ]
    notes = [*unpacker.notes, *notes]
    readings = merge(sents, directories, notes, holes_are_zero=options.holes == "zero")
    account = Account(ledgers, readings)
    if options.large_loss != "accept":
        account.refuse_losses()
    return readings, account


def _count(sents: list[Sent]) -> int:
    """Readings, however many fields and channels each has."""
    counts: dict[tuple[str, ...], int] = {}
    for sent in sents:
        counts[sent.rows.names] = max(counts.get(sent.rows.names, 0), len(sent.rows))
    return sum(counts.values())


def _parts(file: File, source: Source) -> Iterator[tuple[Source, list[Sent]]]:
    if not file.data.startswith(ZIP_MAGIC):
        yield source, text_rows(file.data, source)
        return
    sheets = workbook_sheets(file.data, source)
    for title, sheet in sheets.items():
        log = ProblemLog(f"sheet {quoted(title)} of {file.origin}")
        stem = title if len(sheets) > 1 or source.knows(title) else source.stem
        page = replace(source, log=log, stem=stem, notes=list(source.notes), ledger=Ledger())
        yield page, sheet_rows(sheet, page)


def _checked(sents: list[Sent], source: Source) -> list[Sent]:
    """Name a lone meter, check every row, and raise whatever the file has shown wrong."""
    named = [sent for sent in sents if sent.key != "site"]
    own = [sent for sent in sents if sent.key == "site"]
    with source.sparing(bool(own) and all(sent.unasked for sent in own)) as spared:
        named = _with_site(sents, spared)
    sents = [_of_bus(sent, source) for sent in named]
    hint = f", or leave such rows out with {option('unknown_sites', 'skip')}"
    reported: set[tuple[str, ...]] = set()
    sound = []
    for sent in sents:
        with source.sparing(sent.unasked) as spared:
            check_values(sent, spared.log, source.limits.latest_s)
            if sent.unasked:
                spared.log.raise_if_any()
            sound.append(source.bases.in_per_unit(sent, source.log, source.notes))
        if sent.unasked:
            continue
        directory = source.directories[sent.key]
        garbled = [n for n in sent.rows.names if not n.isascii() and not source.knows(n, sent.key)]
        if garbled and source.guessed_encoding:
            raise source.log.refusal(
                f"it is not UTF-8, and as cp1252 it has the name {quoted(garbled[0])}: "
                f"give its code page, as in {option('encoding', 'cp1252')}",
                field=sent.key,
            )
        if source.options.unknown_sites != "skip":
            directory.unknown(sent, source.log, hint, reported)
    source.log.raise_if_any()
    return side_by_side(sound)


def _of_bus(sent: Sent, source: Source) -> Sent:
    """Voltages under the name of a voltage meter, and of no site, are that bus's."""
    is_voltage = sent.key == "site" and sent.rows.values.keys() <= {VOLTAGE, VOLTS}
    names = sent.rows.names
    if is_voltage and all(source.knows(n, "bus") and not source.knows(n) for n in names):
        return replace(sent, key="bus")
    return sent


def _with_site(sents: list[Sent], source: Source) -> list[Sent]:
    """Put the site of the options, or of the file's name, on a file that holds one meter."""
    own = [sent for sent in sents if sent.key == "site"]
    own = [sent for sent in own if not sent.unasked] or own
    names = sorted({name for sent in own for name in sent.rows.names})
    site = source.options.site
    if site and len(names) > 1:
        raise source.log.refusal(
            f"{option('site', site)} is for a file of one meter, and this has {listed(names)}: "
            "list each in a site's meter_ids"
        )
    if not site and len(names) == 1 and not source.knows(names[0]):
        has_feeder = bool(source.directories["site"].ids)
        is_anonymous = names == [UNNAMED]
        only_voltage = all(sent.rows.values.keys() <= {VOLTAGE, VOLTS} for sent in own)
        is_bus = is_anonymous and only_voltage and source.knows(source.stem, "bus")
        if source.knows(source.stem) or is_bus or (is_anonymous and not has_feeder):
            site = source.stem
        if site and any(len(sent.rows) for sent in sents):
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
        return sents
    return [
        replace(sent, rows=replace(sent.rows, names=(site,)))
        if sent.key == "site" and list(sent.rows.names) == names
        else sent
        for sent in sents
    ]
