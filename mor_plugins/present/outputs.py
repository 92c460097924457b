"""Which format an output file is to have, and whether that can hold what will be written."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path

from mor_plugins import registry
from mor_plugins.contracts import Exporter, Outlook
from mor_plugins.errors import InputError, Location
from mor_plugins.present.csv_text import csv_lines
from mor_plugins.results import Waveforms

log = logging.getLogger(__name__)

_REPORT, _DEFAULT = "html", "spice"
_PACKED = ".gz", ".bz2"
# Any suffix may be a netlist's, but whoever types one of these expects something else.
_FOREIGN = (
    *(".csv", ".json", ".raw", ".npy", ".h5", ".hdf5", ".pkl", ".xls", ".xlsx"),
    *(".pdf", ".png", ".svg", ".zip", ".xz"),
)


def model_format(path: Path, format: str | None, outlook: Outlook | None = None) -> Exporter:
    """The format for a model. One that cannot hold what the `outlook` foresees is refused."""
    exporter = registry.exporter(format) if format else registry.exporter_for(path)
    if exporter.check and outlook:
        try:
            exporter.check(outlook, path)
        except InputError as error:
            raise type(error)(error.cause, error.where or Location(str(path))) from None
    if not format and exporter.name == _DEFAULT and _is_foreign(path):
        _warn_of_name(path, "a SPICE netlist", "'mor plugins' lists the formats")
    if not exporter.compresses:
        _warn_if_packed(path)
    return exporter


def waveform_writer(path: Path, format: str | None = None) -> Callable[[Waveforms, Path], None]:
    """CSV, unless the suffix or `format` names another format."""
    _warn_if_packed(path)
    exporters = registry.offers("mor_exporters")
    exporter = _claimant(path) if format is None else exporters.get(format)
    if exporter is not None and exporter.write_waveforms is not None:
        return exporter.write_waveforms
    misleads = exporter is not None or (_is_foreign(path) and _suffix(path) != ".csv")
    if format != "csv" and (format or misleads):
        able = ", ".join(x.suffixes[0] for x in exporters.values() if x.write_waveforms)
        _warn_of_name(path, "CSV", f"waveforms can be written as .csv, {able}")
    return _write_csv


def check_report(path: Path) -> None:
    exporter = _claimant(path)
    if _is_foreign(path) if exporter is None else exporter.name != _REPORT:
        _warn_of_name(path, "a web page", "name a report .html")


def _write_csv(waves: Waveforms, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(csv_lines(waves))


def _claimant(path: Path) -> Exporter | None:
    """The format that lists this suffix as its own."""
    exporter = registry.exporter_for(path)
    return (
        None if exporter.name == _DEFAULT and _suffix(path) not in exporter.suffixes else exporter
    )


def _is_foreign(path: Path) -> bool:
    """Whether the suffix is that of another program's files, or of a format that is only read."""
    return _suffix(path) in _FOREIGN or registry.reader_for(path).name != _DEFAULT


def _warn_of_name(path: Path, content: str, advice: str) -> None:
    log.warning("%s will hold %s, which its name does not suggest: %s", path, content, advice)


def _warn_if_packed(path: Path) -> None:
    if path.suffix.lower() in _PACKED:
        log.warning("%s will not be compressed, despite its name", path)


def _suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in _PACKED else path).suffix.lower()
