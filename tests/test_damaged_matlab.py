"""Each of these once crashed SciPy's reader, or made it fill the memory."""

import io
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import mor_plugins as mor

# In a process of its own, so that a crash is a failure and not the end of the tests.
READ_ALL = """
import pathlib, sys, mor_plugins as mor
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    print(path.name, end=" ", flush=True)
    try:
        mor.read(path).transfer(1j)
        print("was read")
    except mor.InputError as error:
        print("is damaged" if "damaged" in str(error) and path.name in str(error) else error)
"""


def saved(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()


def words(*numbers):
    return struct.pack(f"={len(numbers)}I", *numbers)


def changed(content, old, new):
    assert words(*old) in content
    return content.replace(words(*old), words(*new), 1)


def array(kind, shape, *parts, name=b"x"):
    body = words(6, 8, kind, 0, 5, 8, *shape, 1, len(name)) + name.ljust(8, b"\0") + b"".join(parts)
    return words(14, len(body)) + body


DENSE = saved(A=-np.eye(3), B=np.ones((3, 1)))
SPARSE = saved(A=sp.csc_array(-np.eye(3)), B=sp.csc_array(np.ones((3, 1))))


def damaged():
    shorn = changed(DENSE, (6, 8, 6), (6, 8, 6 + 2048))
    end = 136 + struct.unpack_from("=I", shorn, 132)[0]
    packed = zlib.compress(shorn[128:])
    nested = array(1, (0, 0))
    for _ in range(300):
        nested = array(1, (1, 1), nested)
    return {
        "dense_called_sparse": changed(DENSE, (6, 8, 6), (6, 8, 5)),
        "no_imaginary_part": shorn,
        "the_same_compressed": shorn[:128] + words(15, len(packed)) + packed + shorn[end:],
        "array_for_numbers": DENSE + array(6, (1, 1), array(6, (0, 0), words(9, 0))),
        "columns_that_end_at_0": changed(SPARSE, (5, 16, 0, 1, 2, 3), (5, 16, 0, 9**9, 2, 0)),
        "row_out_of_range": changed(SPARSE, (5, 12, 0, 1, 2), (5, 12, 0, 9**9, 2)),
        "endless_rows": changed(SPARSE, (5, 8, 3, 1), (5, 8, 2**31 - 1, 1)),
        "endless_cells": DENSE + array(1, (2**15, 2**15)),
        "endless_text": DENSE + array(4, (2**15, 2**15), words(16, 0)),
        "text_without_shape": DENSE + changed(array(4, (1, 1), words(16, 0)), (5, 8), (5, 0)),
        "cells_within_cells": DENSE + nested,
    }


def test_each_is_an_error_that_names_the_file(tmp_path):
    for name, content in damaged().items():
        (tmp_path / f"{name}.mat").write_bytes(content)
    command = [sys.executable, "-c", READ_ALL, str(tmp_path)]
    lines = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.splitlines()
    assert lines == sorted(f"{name}.mat is damaged" for name in damaged())


def test_a_function_handle_beside_the_matrices_is_passed_over(tmp_path):
    (tmp_path / "a.mat").write_bytes(DENSE + array(16, (1, 1), words(99, 0)))
    assert mor.read(tmp_path / "a.mat").transfer(0) == pytest.approx(3)
