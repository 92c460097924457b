"""The nodes that stay take over the lag of those that go."""

import numpy as np
import pytest

from mor_plugins.rc.elimination import without
from mor_plugins.rc.lag import with_lag_of
from mor_plugins.rc.network import Edges, RcNetwork
from mor_plugins.rc.tolerance import NetByNet

SECTIONS, OHMS, FARADS = 120, 1e3, 1e-12
ENDS = [1, SECTIONS + 1]


def uniform_line():
    nodes = np.arange(1, SECTIONS + 2)
    farads = np.where(np.isin(nodes, ENDS), 0.5, 1.0) * FARADS / SECTIONS
    resistors = Edges(nodes[:-1], nodes[1:], np.full(SECTIONS, SECTIONS / OHMS))
    return RcNetwork(
        np.isin(np.arange(SECTIONS + 2), [0, *ENDS]), resistors, Edges(0 * nodes, nodes, farads)
    )


def admittance(network, omega):
    Y, inner = network.admittance(omega).toarray(), network.used & ~network.terminals
    return Y[ENDS][:, ENDS] - Y[ENDS][:, inner] @ np.linalg.solve(
        Y[inner][:, inner], Y[inner][:, ENDS]
    )


def closed_form(omega):
    x = np.sqrt(1j * omega * OHMS * FARADS)
    return x / OHMS / np.sinh(x) * np.array([[np.cosh(x), -1], [-1, np.cosh(x)]])


def test_one_inner_node_gives_a_line_its_second_moment():
    line = uniform_line()
    plain = without(line, np.setdiff1d(np.arange(2, SECTIONS + 1), [SECTIONS // 2 + 1]))
    slowed, omega = with_lag_of(line, plain), 0.01 / (OHMS * FARADS)
    assert (slowed.resistors.values > 0).all() and slowed.elements == plain.elements + 1
    assert admittance(slowed, 0) == pytest.approx(np.array([[1, -1], [-1, 1]]) / OHMS, rel=1e-10)
    loss = omega**2 * OHMS * FARADS**2 / 12
    assert admittance(plain, omega).sum().real == pytest.approx(0.75 * loss, rel=1e-3)
    assert admittance(slowed, omega).sum().real == pytest.approx(loss, rel=1e-3)
    elmore = [
        -np.angle(-Y[1, 0] / Y[1, 1]) / omega
        for Y in (admittance(slowed, omega), closed_form(omega))
    ]
    assert elmore[0] == pytest.approx(elmore[1], rel=1e-4)


def test_a_net_with_its_lag_meets_the_tolerance():
    line, omega, tol = uniform_line(), 2 / (OHMS * FARADS), 3e-3
    coarse = NetByNet(line, omega / (2 * np.pi), tol).within(tol)
    assert coarse.used.sum() < SECTIONS / 5
    gaps = np.linalg.solve(closed_form(omega), admittance(coarse, omega)) - np.eye(2)
    assert abs(np.linalg.eigvals(gaps)).max() < tol
