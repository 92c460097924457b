"""Touchstone data of any kind as the S-parameters of single-ended ports.

Each kind is first turned into the voltages and currents of one experiment for each port.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from adapters.touchstone.syntax import Contents, parse
from mor_plugins.errors import InputError, Location, UnsupportedError
from mor_plugins.results.layout import counted
from mor_plugins.systems.scattering import SParameters, at_pins, scattering

Experiments = tuple[np.ndarray, np.ndarray]

_MODE = re.compile(r"s(\d+)|([dc])(\d+),(\d+)")
# For the hybrid kinds, whether each port's current is what the matrix multiplies.
_TAKES_CURRENT = {"z": [True], "y": [False], "h": [True, False], "g": [False, True]}


def read(path: Path) -> SParameters:
    found = parse(path)
    try:
        with np.errstate(all="ignore"):
            return _data(found)
    except InputError as error:
        raise InputError(error.cause, error.where or Location(str(path))) from error


def of_network(network: Any) -> SParameters:
    """From scikit-rf. References that are complex or vary give way to their usual sizes."""
    S, ohms = network.s, np.median(abs(network.z0), axis=0)
    if set(network.port_modes) - {"S"}:
        raise UnsupportedError("the network has mixed-mode ports: convert it with gmm2se first")
    if not np.all(network.z0 == ohms):
        S = scattering(*_with_impedances(S, network.z0, network.s_def), ohms)
    return SParameters(
        network.f, S, ohms, network.name or "network", None, network.port_names or ()
    )


def _data(found: Contents) -> SParameters:
    records, notes = np.array(found.records), []
    hertz, M = found.unit * records[:, 0], _matrices(found, records[:, 1::2], records[:, 2::2])
    if len(faults := np.flatnonzero(~np.isfinite(M).all(axis=(1, 2)))):
        raise InputError("a value is infinite", Location(str(found.path), found.lines[faults[0]]))
    ohms = np.resize(found.ohms, found.ports)
    volts_of, amperes_of, mode_ohms = _modes(found.modes, ohms)
    own = _port_impedances(found)
    if found.kind != "s":
        volts, amperes = _hybrid(found, M, ohms)
        notes.append(f"the {found.kind.upper()}-parameters are judged as S-parameters")
    elif own is not None and not np.allclose(own, mode_ohms, rtol=1e-9, atol=0):
        volts, amperes = _with_impedances(M, own, found.waves)
        ohms = ohms if found.modes else np.median(abs(own), axis=0)
        notes.append("the references are the port impedances in the file's comments")
    else:
        volts, amperes = at_pins(M, mode_ohms)
    if found.modes:
        volts, amperes = np.linalg.solve(volts_of, volts), np.linalg.solve(amperes_of, amperes)
        notes.append("the mixed-mode data is converted to single-ended ports")
    S = scattering(volts, amperes, ohms) if notes else M
    is_new = np.diff(hertz, prepend=-1.0) > 0
    if repeats := int((~is_new).sum()):
        notes.append(f"a repeated frequency is ignored, in {counted(repeats, 'place')}")
    if found.has_noise:
        notes.append("the file's noise parameters are ignored")
    labels = [found.labels.get(k + 1, "") for k in range(found.ports)]
    name = re.sub(r"(?i)\.[^.]*(\.gz|\.bz2)?$", "", found.path.name)
    labels = labels if all(labels) and not found.modes else []
    return SParameters(hertz[is_new], S[is_new], ohms, name, found.path, labels, notes)


def _matrices(found: Contents, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if found.form == "ri":
        values = first + 1j * second
    else:
        sizes = 10 ** (first / 20) if found.form == "db" else first
        values = sizes * np.exp(1j * np.radians(second))
    n = found.ports
    if found.triangle == "full":
        M = values.reshape(-1, n, n)
        return np.asarray(M.swapaxes(1, 2) if n == 2 and found.by_columns else M)
    rows, columns = np.tril_indices(n) if found.triangle == "lower" else np.triu_indices(n)
    M = np.zeros((len(values), n, n), dtype=complex)
    M[:, rows, columns] = M[:, columns, rows] = values
    return M


def _hybrid(found: Contents, M: np.ndarray, ohms: np.ndarray) -> Experiments:
    """Version 1 gives these in units of the reference, and version 2 in ohms and siemens."""
    if found.kind in "gh" and found.ports != 2:
        raise InputError(f"{found.kind.upper()}-parameters exist for two ports only")
    takes_current, unit = np.resize(_TAKES_CURRENT[found.kind], (len(ohms), 1)), np.eye(len(ohms))
    roots = 1.0 if found.is_version_2 else np.sqrt(ohms)[:, None]
    return roots * np.where(takes_current, M, unit), np.where(takes_current, unit, M) / roots


def _with_impedances(S: np.ndarray, Z: np.ndarray, waves: str) -> Experiments:
    """For references that are complex, with a row for each frequency."""
    if not np.all(np.isfinite(Z) & (Z.real > 0)):
        raise InputError("a port impedance has no positive real part: export it renormalized")
    if waves == "traveling":
        return at_pins(S, Z)
    Z, unit = Z[:, :, None], np.eye(S.shape[1])
    if waves == "power":
        return (Z.conj() * unit + Z * S) / np.sqrt(Z.real), (unit - S) / np.sqrt(Z.real)
    size = abs(Z) / np.sqrt(Z.real)
    return size * (unit + S), size * (unit - S) / Z


def _port_impedances(found: Contents) -> np.ndarray | None:
    """A field solver writes one for each port, or a matrix with them on its diagonal."""
    if not any(found.impedances):
        return None
    n, sizes = found.ports, {len(numbers) for numbers in found.impedances}
    if len(found.impedances) != len(found.records) or sizes not in ({2 * n}, {2 * n * n}):
        raise InputError("the comments give port impedances, but not for each port and frequency")
    Z = np.array(found.impedances).view(complex)
    return Z if Z.shape[1] == n else Z[:, :: n + 1]


def _modes(modes: list[str], ohms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How the modes' voltages and currents follow from the ports', and the modes' references."""
    n = len(ohms)
    if not modes:
        return np.eye(n), np.eye(n), ohms
    volts, amperes, references = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    wrong = InputError("[Mixed-Mode Order] must name each port once, or in a pair with D and C")
    for k, found in enumerate(map(_MODE.fullmatch, modes)):
        ports = [int(port) - 1 for port in found.group(1, 3, 4) if port] if found else [-1]
        if found is None or len(modes) != n or not all(0 <= port < n for port in ports):
            raise wrong
        if np.ptp(ohms[ports]):
            raise InputError(f"the two ports of {found[0].upper()} have different references")
        shares = np.array({"d": [1.0, -1.0], "c": [0.5, 0.5], None: [1.0]}[found[2]])
        volts[k, ports], amperes[k, ports] = shares, shares / (shares @ shares)
        references[k] = ohms[ports[0]] * (shares @ shares)
    if not np.allclose(volts @ amperes.T, np.eye(n)):
        raise wrong
    return volts, amperes, references
