"""Two-ports with closed forms, and Touchstone text for them, made without the product's code."""

import numpy as np

HERTZ = np.linspace(0, 5e9, 101)
LADDER = """.subckt part a b
R1 a m 2
L1 m n 4n
C1 n 0 1.5p
L2 n b 3n
C2 b 0 1p
R2 b 0 2k
.ends
"""


def series(ohms):
    return np.array([[ohms**0, ohms], [0 * ohms, ohms**0]]).transpose(2, 0, 1)


def shunt(siemens):
    return series(siemens).transpose(0, 2, 1)


def ladder(hertz=HERTZ):
    """The chain matrix of `LADDER`."""
    s = 2j * np.pi * hertz
    return series(2 + s * 4e-9) @ shunt(s * 1.5e-12) @ series(s * 3e-9) @ shunt(s * 1e-12 + 5e-4)


def line(hertz=HERTZ, ohms=70.0, delay=4e-10):
    angle = 2 * np.pi * hertz * delay
    cos, sin = np.cos(angle), 1j * np.sin(angle)
    return np.array([[cos, ohms * sin], [sin / ohms, cos]]).transpose(2, 0, 1)


def s_of(chain, r1=50.0, r2=50.0):
    (A, B), (C, D) = chain.transpose(1, 2, 0)
    through = 2 * np.sqrt(r1 * r2)
    S = [
        [A * r2 + B - C * r1 * r2 - D * r1, through * (A * D - B * C)],
        [through + 0 * A, -A * r2 + B - C * r1 * r2 + D * r1],
    ]
    return (np.array(S) / (A * r2 + B + C * r1 * r2 + D * r1)).transpose(2, 0, 1)


def rows(hertz, values, form="ri"):
    """A line for each frequency, with its values in the order given."""
    pairs = {
        "ri": lambda z: (z.real, z.imag),
        "ma": lambda z: (abs(z), np.angle(z, deg=True)),
        "db": lambda z: (20 * np.log10(abs(z)), np.angle(z, deg=True)),
    }[form]
    return "".join(
        f"{f:.15g} " + " ".join(f"{x:.15g}" for z in row.ravel() for x in pairs(z)) + "\n"
        for f, row in zip(hertz, values, strict=True)
    )


def write_s(path, hertz, S):
    path.write_text("# Hz S RI R 50\n" + rows(hertz, S.transpose(0, 2, 1)))
    return path
