"""Which format an output file is to have, and whether that can hold what will be written."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from mor_plugins import registry
from mor_plugins.contracts import Exporter, Outlook
from mor_plugins.errors import InputError, Location, UnsupportedError
from mor_plugins.present.csv_text import csv_lines
from mor_plugins.results import Waveforms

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
    if not format and exporter.name == _DEFAULT and _suffix(path) in _FOREIGN:
        advice = "'mor plugins' lists the formats, and --format spice writes a netlist all the same"
        raise _refusal(path, f"a model cannot be written as {_suffix(path)}: {advice}")
    _require_plain(path, exporter)
    if exporter.check and outlook:
        try:
            exporter.check(outlook, path)
        except InputError as error:
            raise type(error)(error.cause, error.where or Location(str(path))) from None
    return exporter


def waveform_writer(path: Path, format: str | None = None) -> Callable[[Waveforms, Path], None]:
    """CSV, unless the suffix or `format` names another format."""
    if path.suffix.lower() in _PACKED:
        raise _refusal(path, "waveforms are not written compressed")
    exporter = _claimant(path) if format is None else None
    if format not in (None, "csv"):
        exporter = registry.exporter(format)
    if exporter is not None and exporter.write_waveforms is not None:
        return exporter.write_waveforms
    if exporter is not None or (format is None and _suffix(path) in set(_FOREIGN) - {".csv"}):
        able = [
            x.suffixes[0] for x in registry.offers("mor_exporters").values() if x.write_waveforms
        ]
        cause = f"waveforms cannot be written as {format or _suffix(path)}"
        raise _refusal(path, f"{cause}: use {', '.join(['.csv', *able])}")
    return _write_csv


def check_report(path: Path) -> None:
    exporter = _claimant(path)
    if _suffix(path) in _FOREIGN or (exporter is not None and exporter.name != _REPORT):
        raise _refusal(path, f"the report is a web page, so name it .html, not {_suffix(path)}")
    _require_plain(path, registry.exporter(_REPORT))


def _write_csv(waves: Waveforms, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(csv_lines(waves))


def _claimant(path: Path) -> Exporter | None:
    """The format that lists this suffix as its own."""
    exporter = registry.exporter_for(path)
    return (
        None if exporter.name == _DEFAULT and _suffix(path) not in exporter.suffixes else exporter
    )


def _require_plain(path: Path, exporter: Exporter) -> None:
    if path.suffix.lower() in _PACKED and not exporter.compresses:
        raise _refusal(path, f"the format {exporter.name} is not written compressed")


def _suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in _PACKED else path).suffix.lower()


def _refusal(path: Path, cause: str) -> UnsupportedError:
    return UnsupportedError(cause, Location(str(path)))
