"""Benner (2010): the cooling of a rail, by low-rank ADI with and without Galerkin projection."""

import time

import numpy as np
import scipy.sparse as sp
from bilinear_figures import arguments, plt

import mor_plugins as mor
from mor_plugins.linalg.adi import adi, step
from mor_plugins.linalg.lyapunov import Residual, galerkin
from mor_plugins.linalg.pencil import Subspace
from mor_plugins.systems.proper import ProperPart

# Half the width of the profile at each height, in metres.
HEIGHTS = np.array([0, 11, 30, 110, 125, 160, 172]) * 1e-3
WIDTHS = np.array([75, 75, 9, 9, 36, 36, 25]) * 1e-3
CONDUCTIVITY, HEAT_CAPACITY, COOLING = 26.0, 5e6, 70.0  # W/(m K), J/(m^3 K) and W/(m^2 K)
NOZZLES = 7
RESIDUAL, MOST_STEPS, PROJECTION_EVERY = 1e-8, 400, 5


def rail(cell):
    """Bilinear finite elements on squares of this side, over half the profile.

    The inputs are the coolant's temperatures along seven bands of the surface. The outputs are
    the differences in temperature between seven points of the centre line.
    """
    rows, columns = (round(length / cell) for length in (HEIGHTS[-1], WIDTHS.max()))
    j, i = np.mgrid[:rows, :columns]
    solid = (i + 0.5) * cell < np.interp((j + 0.5) * cell, HEIGHTS, WIDTHS)
    j, i = np.nonzero(solid)
    corners = np.stack([(j + dj) * (columns + 1) + i + di for dj in (0, 1) for di in (0, 1)], 1)
    used, nodes = np.unique(corners, return_inverse=True)
    nodes, n = nodes.reshape(-1, 4), len(used)

    def stamped(where, local):
        k = where.shape[1]
        places = np.repeat(where, k, axis=1).ravel(), np.tile(where, k).ravel()
        return sp.csc_array((np.tile(local.ravel(), len(where)), places), shape=(n, n))

    mass, slope = cell / 6 * np.array([[2, 1], [1, 2]]), np.array([[1, -1], [-1, 1]]) / cell
    padded = np.pad(solid, 1)
    sides = {(-1, 0): [0, 1], (1, 0): [2, 3], (0, 1): [1, 3]}  # The centre line loses no heat.
    surface = np.vstack(
        [nodes[~padded[j + 1 + dj, i + 1 + di]][:, ends] for (dj, di), ends in sides.items()]
    )
    band = np.minimum(used[surface[:, 0]] // (columns + 1) * NOZZLES // rows, NOZZLES - 1)
    B = np.zeros((n, NOZZLES))
    np.add.at(B, (surface, band[:, None]), COOLING * cell / 2)
    sensors = np.searchsorted(used, np.linspace(0, rows, 7).astype(int) * (columns + 1))
    C = np.diff(sp.eye_array(n, format="csr")[sensors].toarray(), axis=0)
    conduction = stamped(nodes, np.kron(mass, slope) + np.kron(slope, mass))
    A = -CONDUCTIVITY * conduction - COOLING * stamped(surface, mass)
    return mor.LinearSystem(A, B, C, E=HEAT_CAPACITY * stamped(nodes, np.kron(mass, mass)))


def cyclic_adi(part, shifts, projects):
    """The talk's iteration, with the shifts in turn. Gives the residual after each fifth step."""
    pencil, W, history = part.pencil, part.B, []
    residual, space = Residual(pencil, W), Subspace(pencil)
    while len(history) * PROJECTION_EVERY < MOST_STEPS:
        blocks = []
        for k in range(PROJECTION_EVERY):
            block, W = step(pencil, shifts[(len(history) * PROJECTION_EVERY + k) % len(shifts)], W)
            blocks.append(block)
        history.append(residual.of_factor(W, 1.0))
        if projects:
            space.add(np.hstack(blocks))
            history[-1] = min(history[-1], galerkin(space, residual, 1.0)[1])
        if history[-1] <= RESIDUAL:
            break
    return history


args = arguments(__doc__)
cell = 6e-3 if args.quick else 0.5e-3
system = rail(cell)
print(f"{system.order:,} states, {system.inputs} inputs, {system.outputs} outputs")
sheet, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")

# The rates of the whole rail's cooling, and of the finest ripple that the mesh can hold.
slowest = system.B.sum() / system.E.sum()
fastest = 24 * CONDUCTIVITY / (HEAT_CAPACITY * cell**2)
choices = {
    "10 shifts over the spectrum": np.geomspace(slowest, fastest, 10),
    "3 shifts in its middle": np.geomspace(slowest, fastest, 9)[3:6],
}
for name, shifts in choices.items():
    for projects in False, True:
        start = time.process_time()
        history = cyclic_adi(ProperPart.of(system), shifts.tolist(), projects)
        label, steps = (
            f"{name}, {'with' if projects else 'no'} projection",
            len(history) * PROJECTION_EVERY,
        )
        seconds = time.process_time() - start
        print(f"  {label:46} {steps:4} steps, residual {history[-1]:.1e}, {seconds:.1f} s")
        left.semilogy(np.linspace(PROJECTION_EVERY, steps, len(history)), history, label=label)
part, start = ProperPart.of(system), time.process_time()
found = adi(part.pencil, part.B, RESIDUAL)
seconds = time.process_time() - start
print(f"  {'the solver of bt':46} {'':11} residual {found.residual:.1e}, {seconds:.1f} s")
left.set(xlabel="ADI steps", ylabel="relative residual")
left.legend(fontsize=8)

result = mor.reduce(system, "bt", tol=1e-4)
block = result.blocks[0]
hertz = np.geomspace(slowest / 100, fastest, 12) / (2 * np.pi)
misses = system.frequency_response(hertz) - block.system.frequency_response(hertz)
worst = np.linalg.norm(misses, 2, axis=(1, 2)).max()
print(f"balanced truncation: order {block.order}, error {result.error:.1e} of the peak gain")
print(f"  absolute error {worst:.2e}, its bound {block.facts['error_bound']:.2e}")
result.plot_singular_values(right)
args.out.mkdir(parents=True, exist_ok=True)
sheet.savefig(args.out / "rail.png", dpi=110)
print(f"wrote {args.out / 'rail.png'}")
