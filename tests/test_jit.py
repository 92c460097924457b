"""Compiled kernels: their arguments, and where their machine code is kept."""

import os
import stat
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from mor_plugins import jit
from mor_plugins.jit import cache, compiler

FACTOR = 2


class Inner(NamedTuple):
    table: np.ndarray
    scale: float


class Outer(NamedTuple):
    is_on: bool
    inner: Inner
    row: int
    result: np.ndarray


@jit.inner
def scaled(x):
    return FACTOR * x


def doubled(x):
    return scaled(x)


def test_nested_arguments_arrive_whole(tmp_path, monkeypatch):
    def copy_row(outer, shift):
        for k in range(len(outer.result) if outer.is_on else 0):
            outer.result[k] = outer.inner.scale * outer.inner.table[outer.row, k] + shift
        return outer.inner.table.size

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    table, result = np.arange(6, dtype=np.uint32).reshape(2, 3), np.zeros(3, complex)
    assert jit.kernel(copy_row)(Outer(True, Inner(table, 0.5), 1, result), -1) == 6
    assert result.tolist() == [0.5, 1.0, 1.5]
    with pytest.raises(TypeError, match="contiguous"):
        jit.kernel(copy_row)(Outer(True, Inner(table.T, 0.5), 1, result), -1)


@pytest.fixture
def compilations(monkeypatch):
    done, machine_code = [], compiler.machine_code
    monkeypatch.setattr(compiler, "machine_code", lambda *x: done.append(x) or machine_code(*x))
    return done


@pytest.fixture
def private(tmp_path, monkeypatch):
    """The folder to fall back on, where the usual one cannot be written."""
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    cache.announce.cache_clear()
    return tmp_path / f"mor-plugins-{os.getuid()}"


def test_with_no_writable_cache_a_private_folder_is_used(private, compilations):
    assert jit.kernel(doubled)(3) == 6 and jit.kernel(doubled)(4) == 8
    assert len(compilations) == 1 and stat.S_IMODE(private.stat().st_mode) == 0o700


@pytest.mark.parametrize("kind", ["open to all", "a link", "a file"])
def test_a_folder_that_is_not_private_is_not_used(private, caplog, kind):
    if kind == "open to all":
        private.mkdir()
        private.chmod(0o777)
    elif kind == "a link":
        private.symlink_to(private.parent)
    else:
        private.touch()
    assert jit.kernel(doubled)(3) == 6
    assert "as on every run" in caplog.text and not list(private.parent.rglob("*.o"))


def test_damaged_code_is_compiled_again(private, compilations):
    jit.kernel(doubled)(3)
    (file,) = private.iterdir()
    file.write_bytes(file.read_bytes()[:-40])
    assert jit.kernel(doubled)(3) == 6 and len(compilations) == 2


def test_a_change_in_a_part_is_noticed(private, monkeypatch):
    assert jit.kernel(doubled)(3) == 6
    monkeypatch.setitem(globals(), "FACTOR", 5)
    monkeypatch.setitem(globals(), "scaled", jit.inner(scaled.function))
    assert jit.kernel(doubled)(3) == 15


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may need numba's routines")
def test_a_later_run_does_without_numba(tmp_path):
    (deck := tmp_path / "rc.cir").write_text("rc\nV1 a 0 SIN(0 1 1)\nC1 a 0 1\n.tran 0.1 1\n")
    program = f"import sys, mor_plugins; mor_plugins.simulate({str(deck)!r})"
    exec(program)
    program += "; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])
