import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from touchstone_cases import HERTZ, ladder, rows, s_of

import mor_plugins as mor

F = HERTZ[1::25]
CHAIN = ladder(F) * [[1, 1], [1, 1.3]]  # not reciprocal, so that a transposition shows
(A, B), (C, D) = CHAIN.transpose(1, 2, 0)
DET, ONE = A * D - B * C, A**0
KINDS = {
    kind: np.array(M).transpose(2, 0, 1)
    for kind, M in {
        "z": [[A / C, DET / C], [ONE / C, D / C]],
        "y": [[D / B, -DET / B], [-ONE / B, A / B]],
        "h": [[B / D, DET / D], [-ONE / D, C / D]],
        "g": [[C / A, -DET / A], [ONE / A, B / A]],
    }.items()
}
UNITS = {"z": 75, "y": 1 / 75, "h": [[75, 1], [1, 1 / 75]], "g": [[1 / 75, 1], [1, 75]]}
V2 = "[Version] 2.0\n# Hz {} RI\n[Number of Ports] {}\n{}\n[Network Data]\n{}[End]\n"


def read(tmp_path, text, name="part.s2p"):
    (tmp_path / name).write_text(text)
    return mor.read(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "unit", "form", "ohms"),
    [("#", 1e9, "ma", 50), ("# mhz s db r 75", 1e6, "db", 75), ("#R 20 RI kHz", 1e3, "ri", 20)],
)
def test_the_option_line_has_defaults_and_any_order(tmp_path, options, unit, form, ohms):
    S = s_of(CHAIN, ohms, ohms)
    data = read(tmp_path, f"! a part\n{options}\n" + rows(F / unit, S.transpose(0, 2, 1), form))
    assert np.allclose(data.hertz, F) and np.allclose(data.S, S)
    assert data.reference.tolist() == [ohms, ohms]


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_is_in_units_of_the_reference_and_version_2_is_not(tmp_path, kind):
    normalized = (KINDS[kind] / UNITS[kind]).transpose(0, 2, 1)
    old = read(tmp_path, f"# Hz {kind} RI R 75\n" + rows(F, normalized))
    assert np.allclose(old.S, s_of(CHAIN, 75, 75))
    keywords = "[Two-Port Data Order] 12_21\n[Reference] 25\n 100 ! on two lines"
    new = read(tmp_path, V2.format(kind, 2, keywords, rows(F, KINDS[kind])), "part.ts")
    assert np.allclose(new.S, s_of(CHAIN, 25, 100)) and new.reference.tolist() == [25, 100]


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize(
    ("word", "indices"), [("Lower", np.tril_indices), ("Upper", np.triu_indices)]
)
def test_a_triangle_is_mirrored(tmp_path, ports, word, indices):
    S = np.random.default_rng(0).random((len(F), ports, ports)) * (0.1 + 0.1j)
    S += S.transpose(0, 2, 1)
    keywords = f"[Matrix Format] {word}\n[Begin Information]\n[Any] 1\n2 3\n[End Information]"
    text = V2.format("S", ports, keywords, rows(F, S[:, *indices(ports)]))
    assert np.allclose(read(tmp_path, text, "part.ts").S, S)


def test_mixed_modes_become_single_ended_ports(tmp_path):
    S = s_of(CHAIN)
    to_modes = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)  # common, then port 2 less port 1
    keywords = "[Two-Port Data Order] 12_21\n[Mixed-Mode Order] C2,1 D2,1"
    data = read(tmp_path, V2.format("S", 2, keywords, rows(F, to_modes @ S @ to_modes.T)))
    assert np.allclose(data.S, S)


def test_noise_rows_and_repeated_frequencies_are_named(tmp_path):
    lines = rows(F, s_of(CHAIN).transpose(0, 2, 1)).splitlines(keepends=True)
    text = "".join(["# Hz S RI\n", lines[0], *lines, "1e8 0.7 0.6 69 0.4\n9e9 2 0.4 -33 0.4\n"])
    (tmp_path / "part.s2p.gz").write_bytes(gzip.compress(text.encode()))
    data = mor.read(tmp_path / "part.s2p.gz")
    assert data.name == "part" and np.allclose(data.S, s_of(CHAIN))
    assert "repeated" in data.notes[0] and "noise" in data.notes[1]


def test_port_impedances_in_comments_are_the_references(tmp_path):
    text = "# Hz S RI\n"
    for f, own in (1, 100), (2, 200), (3, 400):
        text += f"{f} {(300 - own) / (300 + own)} 0\n! Gamma ! 0 1\n! Port Impedance{own} 0\n"
    assert np.allclose(read(tmp_path, text, "load.s1p").renormalized(300).S, 0)


def test_the_files_of_scikit_rf_read_as_they_do_there():
    skrf = pytest.importorskip("skrf")
    paths = sorted((Path(skrf.__file__).parent / "data").glob("*.s?p"))
    assert paths
    for path in paths:
        theirs, ours = skrf.Network(str(path)), mor.read(path)
        assert np.allclose(ours.S, theirs.s) and np.allclose(ours.hertz, theirs.f), path.name


@pytest.mark.parametrize("waves", ["power", "pseudo", "traveling"])
def test_a_network_with_complex_references_is_adopted(waves):
    skrf = pytest.importorskip("skrf")
    network = skrf.Network(f=F, f_unit="Hz", z=KINDS["z"], z0=[40 + 30j, 60 - 9j], s_def=waves)
    assert np.allclose(mor.read(network).renormalized(50).S, s_of(CHAIN))


ROW = " 0 0 1 0 1 0 0 0\n"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "no network data"),
        ("1" + ROW, 1, "option line"),
        ("# GHz S XY\n", 1, "unknown word, 'xy'"),
        ("# GHz S RI R 0\n", 1, "positive"),
        (f"#\n1{ROW}2 0 0 1,5 0 1 0 0 0\n", 3, "'1,5' is not a number"),
        (f"#\n1{ROW}2 0 0 nan 0 1 0 0 0\n", 3, "'nan' is not a number"),
        (f"#\n2{ROW}1{ROW}", 3, "below the one before"),
        (f"#\n1{ROW}2 0 0 1 0\n", 3, "cut short"),
        ("#\n1 0 0\n2 0 0\n3 0 0\n", 3, "4 pairs"),
        (f"#\n1 0 0{ROW}", 2, "4 pairs"),
        (f"# DB\n1{ROW}2 9e9 0 1 0 1 0 0 0\n", 3, "infinite"),
        (V2.format("S", 2, "", "1" + ROW), None, "S21 may be S12"),
        (V2.format("S", 1, "[Number of Frequencies] 2", "1 0 0\n"), None, "promises 2"),
        (V2.format("S", 1, "[Sparse Matrix Mapping]", ""), 4, "not known"),
        (V2.format("S", 1, "[Mixed-Mode Order] D1,2", "1 0 0\n"), None, "each port once"),
        (V2.format("H", 1, "", "1 0 0\n"), None, "two ports only"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, line, cause):
    with pytest.raises(mor.InputError, match=cause) as caught:
        read(tmp_path, text)
    assert caught.value.where == (str(tmp_path / "part.s2p"), line)


def test_a_pickle_is_not_loaded(tmp_path):
    (tmp_path / "part.s2p").write_bytes(pickle.dumps(np.zeros(3)))
    with pytest.raises(mor.InputError, match="not a Touchstone file"):
        mor.read(tmp_path / "part.s2p")
