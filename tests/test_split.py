"""Which cards become blocks, and that the deck written back is the same circuit."""

import gzip
import re
import subprocess

import numpy as np
import pytest

from adapters.spice.lines import render
from mor_plugins.errors import InputError
from mor_plugins.flow.info import describe
from mor_plugins.flow.split import split
from mor_plugins.systems.index import pencil_index
from mor_plugins.systems.linear import LinearSystem
from netlist.flatten import flatten
from netlist.mna import assemble
from netlist.spice import read_deck


def chain(a, b, n=12, r="100", tag=""):
    nodes = [a, *(f"{tag}n{k}" for k in range(1, n)), b]
    return "".join(
        f"R{tag}{k} {nodes[k]} {nodes[k + 1]} {r}\nC{tag}{k} {nodes[k + 1]} 0 1p\n"
        for k in range(n)
    )


LINE = f".subckt Line a b params: r=100\n{chain('a', 'b', r='{r}')}.ends Line\n"
CELL = ".subckt cell a b\nR1 a m 10\nR2 m b 10\nC1 m 0 1p\n.ends\n"
DRIVE = "V1 in 0 1\nRl out 0 1k\n.op\n"
NMOS = ".model nch nmos(vto=0.3 kp=1m)\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="deck.cir", **others):
        for path, content in {name: text, **others}.items():
            (tmp_path / path).parent.mkdir(exist_ok=True)
            (tmp_path / path).write_text(content)
        return read_deck(tmp_path / name)

    return write_and_read


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def voltages(ngspice):
    def operating_point(text, folder):
        (folder / "run.cir").write_text(text)
        done = subprocess.run(
            [ngspice, "-b", "-n", "run.cir"], cwd=folder, capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 0, done.stdout + done.stderr
        rows = re.findall(r"(?m)^\s+(?:V\()?([\w.#]+)\)?\s+(-?\d\.\d+e[-+]\d+)\s*$", done.stdout)
        return {name: float(value) for name, value in rows}

    return operating_point


@pytest.fixture
def same_circuit(voltages, out):
    """Checks that each block's own equations, put back, leave these nodes as they were."""

    def check(parts, nodes, blocks=None):
        text = parts.rewrite(exact(blocks or parts.blocks), out)
        before = voltages(parts.deck.path.read_text(), parts.deck.path.parent)
        after = voltages(text, out)
        assert [after[n] for n in nodes] == pytest.approx([before[n] for n in nodes], rel=1e-5)
        return text

    return check


def exact(blocks):
    return {block: render(block.model, block.prefix) for block in blocks}


def test_a_definition_is_one_block_and_the_bench_stays_as_typed(read, same_circuit):
    deck = read(
        f"t\n.include line.sub\nX1 in out  LINE ; mine\n{DRIVE}.end\n", **{"line.sub": LINE}
    )
    parts = split(deck)
    (block,) = parts.blocks
    assert (block.name, block.whole, block.elements) == ("Line", True, 24)
    assert (block.model.pins, block.model.order) == (("a", "b"), 11)
    assert tuple(site[:4] for site in block.sites) == (("x1", ("in", "out"), (), 1.0),)
    assert parts.surroundings().counts == {"resistors": 1, "sources": 1}
    assert any("r=100" in note for note in parts.notes)
    text = same_circuit(parts, ["out"])
    assert ".subckt Line a b params: r=100\n" in text
    assert text.endswith(f".ends Line\nX1 in out  LINE ; mine\n{DRIVE}.end\n")


def test_without_replacements_only_include_paths_change(read, out):
    text = f"t\n* note\n.include line.sub\nX1 in out line\n{DRIVE}.end\n"
    parts = split(read(text, **{"line.sub": LINE}))
    assert parts.rewrite({}, out) == text.replace("line.sub", "../line.sub")
    assert parts.rewrite({}, out.parent) == text


def test_a_library_section_is_still_found_and_a_changed_one_is_inlined(read, same_circuit):
    library = f".lib cells\n{LINE}.endl\n.lib tt\n.param load=2k\n.endl\n"
    text = f"t\n.lib 'k.lib' tt\n.lib k.lib cells\nX1 in out line\nR9 out 0 {{load}}\n{DRIVE}.end\n"
    written = same_circuit(split(read(text, **{"k.lib": library})), ["out"])
    assert ".lib ../k.lib tt" in written
    assert "cells" not in written


def test_a_data_file_is_still_found(read, out):
    source = 'A1 %v([in]) src\n.model src filesource(file="wave.txt")\n'
    parts = split(read(f"t\n{source}R1 in 0 1\n.op\n", **{"wave.txt": "0 1"}))
    assert 'filesource(file="../wave.txt")' in parts.rewrite({}, out)


def test_each_set_of_parameters_is_reduced_once(read, same_circuit):
    calls = "X1 in p line\nX2 p q line r=300\nX3 q out line r=100\n"
    parts = split(read(f"t\n{LINE}{calls}{DRIVE}.end\n"))
    assert sorted(len(block.sites) for block in parts.blocks) == [1, 2]
    assert "X2 p q Line_2 r=300" in same_circuit(parts, ["p", "q", "out"])
    for block in parts.blocks:
        same_circuit(parts, ["p", "q", "out"], [block])


def test_a_block_left_alone_does_not_call_another_blocks_model(read, same_circuit):
    double = ".subckt double a b\nX1 a m line r=700\nX2 m b line r=900\n.ends\n"
    parts = split(read(f"t\n{LINE}{double}X1 in p line\nX2 p out double\n{DRIVE}.end\n"))
    assert len(parts.blocks) == 2
    for block in parts.blocks:
        same_circuit(parts, ["p", "out"], [block])


def test_small_instances_are_absorbed_and_their_definition_goes(read, same_circuit):
    nodes = ["in", *(f"k{k}" for k in range(9)), "out"]
    calls = "".join(f"X{k} {nodes[k]} {nodes[k + 1]} cell\n" for k in range(10))
    parts = split(read(f"t\n{CELL}{calls}{DRIVE}.end\n"))
    assert [(block.elements, block.model.pins) for block in parts.blocks] == [(30, ("in", "out"))]
    text = same_circuit(parts, ["out"])
    assert "cell" not in text
    assert DRIVE in text


def test_a_definition_for_each_net_makes_one_pool(read, same_circuit):
    nets = "".join(
        f".subckt net{k} a b\n{chain('a', 'b')}.ends\nX{k} in g{k} net{k}\nM{k} out g{k} in 0 nch\n"
        for k in range(40)
    )
    parts = split(read(f"t\n{NMOS}{nets}{DRIVE}.end\n"))
    assert [(block.pooled, block.elements) for block in parts.blocks] == [(True, 40 * 24)]
    assert same_circuit(parts, ["g7"]).count(".subckt") == 40


def test_devices_stay_and_small_nets_are_pooled(read, same_circuit):
    body = f"{chain('a', 'g', 3, tag='a')}M1 d g 0 0  nch W=2u\n{chain('d', 'b', 3, tag='b')}"
    inner = f".subckt stage a b\n{body}Rp a d 5k\n.ends\n"
    text = f"t\n{NMOS}.subckt amp a b\n{inner}X1 a b stage\n.ends\nX1 in out amp\n{DRIVE}.end\n"
    parts = split(read(text))
    (block,) = parts.blocks
    assert block.pooled
    assert set(block.model.pins) == {"a", "b", "g", "d"}
    assert set(block.sites[0].pins) == {"in", "out", "x1.x1.g", "x1.x1.d"}
    assert len(parts.surroundings().opaque) == 1
    assert "M1 d g 0 0  nch W=2u\n" in same_circuit(parts, ["out"])


@pytest.mark.parametrize(
    "mention",
    [
        ".print dc v(x1.n5)",
        ".meas tran t1 when v(x1.n5)=0.5",
        ".ic v(x1.n5)=0.2",
        ".control\nprint v(x1.n5)\n.endc",
        "E1 e 0 x1.n5 0 2",
        "B1 e 0 V=v(x1.n5)*v(in)",
        "R7 x1.n5 0 1k",
    ],
)
def test_a_node_that_anything_names_is_a_pin(read, mention):
    parts = split(read(f"t\n{LINE}X1 in out line\n{DRIVE}{mention}\n.end\n"))
    assert parts.blocks[0].model.pins == ("a", "b", "n5")


def test_a_probed_inductor_keeps_what_is_coupled_to_it(read, out):
    kept = "L1 a p 1u\nL2 q 0 1u\nK1 L1 L2 0.5\n"
    body = f"{kept}Rq q 0 5\n{chain('p', 'b')}"
    text = f"t\n.subckt s a b\n{body}.ends\nX1 in out s\n{DRIVE}.print dc i(l.x1.l1)\n.end\n"
    parts = split(read(text))
    assert kept in parts.rewrite(exact(parts.blocks), out)


@pytest.mark.parametrize(("tran", "stays"), [(".tran 1n 9n uic", True), (".tran 1n 9n", False)])
def test_an_initial_condition_stays_under_uic(read, out, tran, stays):
    text = f"t\n{chain('in', 'out')}Cx n4 0 1p IC=2\n{DRIVE}{tran}\n.print tran v(out)\n.end\n"
    parts = split(read(text))
    assert ("IC=2" in parts.rewrite(exact(parts.blocks), out)) == stays
    assert any("IC=" in note for note in parts.notes) != stays


def test_many_loads_are_absorbed_and_probes_become_taps(read):
    loads = "".join(f"I{k} n{k} 0 {k}n\n" for k in range(1, 100))
    island = f"{chain('i1', '0', tag='i')}"
    shorts = "I100 out 0 0\nVs n99 stub 0\nRs stub 0 1meg\n"
    text = f"t\n{chain('in', 'out', 100)}{loads}{shorts}{island}{DRIVE}.dc I100 0 1n 1n\n"
    parts = split(read(f"{text}.print dc v(n50) v(out)\n.end\n"))
    (block,) = parts.blocks
    assert set(block.model.pins) == {"in", "out"}
    assert set(block.model.taps) == {"n50"}
    assert [source.name for source in parts.surroundings().sources] == ["i100", "v1"]
    assert any("reach no probe" in note for note in parts.notes)


def test_a_global_node_is_a_pin_even_from_below(read, same_circuit):
    cell = CELL.replace("C1 m 0 1p", "R3 m vdd 1k")
    calls = "".join(f"X{k} k{k} k{k + 1} cell\n" for k in range(8))
    text = f"t\n.global vdd\n{cell}.subckt s k0 k8\n{calls}.ends\nX1 in out s\nVd vdd 0 3\n{DRIVE}"
    parts = split(read(f"{text}.end\n"))
    assert parts.blocks[0].sites[0].pins == ("in", "out", "vdd")
    same_circuit(parts, ["out"])


def test_keep(read):
    deck = read(f"t\n{LINE}X1 in out line\n{DRIVE}.end\n")
    assert split(deck, keep=["X1.N3"]).blocks[0].model.pins == ("a", "b", "n3")
    assert split(deck, keep=["n3"], subckt="line").blocks[0].model.pins == ("a", "b", "n3")
    with pytest.raises(InputError, match=r"did you mean 'x1\.n3'"):
        split(deck, keep=["n3"])
    with pytest.raises(InputError, match="did you mean 'line'"):
        split(deck, subckt="lime")


def test_eager_accepts_a_small_block(read):
    for body in (f"{CELL}X1 in out cell\n", "R1 in m 1\nR2 m out 1\nC1 m 0 1\n"):
        deck = read(f"t\n{body}{DRIVE}.print dc v(out)\n.end\n")
        assert not split(deck).blocks
        assert len(split(deck, eager=True).blocks) == 1


def test_a_library_has_a_block_for_each_definition_that_none_calls(read, out):
    double = ".subckt double a b\nX1 a m line\nX2 m b line\n.ends\n"
    parts = split(read(f"Vendor models\n{LINE}{double}{CELL}.end\n", "v.lib"))
    assert parts.bench is None
    assert {block.name for block in parts.blocks} == {"double"}
    text = parts.rewrite(exact(parts.blocks), out)
    assert text.startswith(f"* Vendor models\n{LINE}")
    assert not re.search(r"(?m)^\.end$", text)


@pytest.mark.parametrize(("tail", "stays"), [(CELL, True), ("Call us for a quote\n", False)])
def test_a_library_keeps_only_what_counts_after_its_end(read, out, tail, stays):
    text = split(read(f"* models\n{LINE}.end\n{tail}", "v.lib")).rewrite({}, out)
    assert text == f"* models\n{LINE}{tail * stays}"


def test_a_packed_include_is_copied(read, out, tmp_path):
    (tmp_path / "line.sub.gz").write_bytes(gzip.compress(LINE.encode()))
    parts = split(read(f"t\n.include line.sub.gz\nX1 in out line\n{DRIVE}.end\n"))
    assert LINE in parts.rewrite({}, out)


def test_subckt_writes_only_what_the_definition_needs(read, out):
    amp = ".subckt amp a b\nX1 a g line r={big}\nM1 b g 0 0 nch\n.ends\n"
    library = f".param k=2\n.param big={{k*50}}\n.param unused=1\n{NMOS}{LINE}{CELL}{amp}"
    parts = split(read(library, "v.lib"), subckt="AMP")
    text = parts.rewrite(exact(parts.blocks), out)
    assert all(needed in text for needed in (".param k=2", "big=", NMOS, ".subckt Line", amp))
    assert not re.search("unused|cell", text)


@pytest.mark.parametrize("include", ["", ".include v.lib\n", ".include old.lib\n"])
def test_our_definitions_are_in_force_in_the_bench(read, out, voltages, include):
    old = ".subckt line a b r=1\nR1 a b 1\n.ends\n"
    bench = f"tb\n{include}X1 in out line r=250\n{DRIVE}.end\n"
    deck = read(LINE, "v.lib", **{"tb.cir": bench, "old.lib": old})
    parts = split(deck, bench=deck.path.with_name("tb.cir"))
    assert parts.blocks[0].where == (str(deck.path), 1)
    lines = exact(parts.blocks)
    changed = parts.rewrite_bench(lines, out)
    assert voltages(changed, out)["out"] == pytest.approx(0.25)
    (out / "v.lib").write_text(parts.rewrite(lines, out))
    alone = f"tb\n.include v.lib\nX1 in out line r=250\n{DRIVE}.end\n"
    assert voltages(alone, out)["out"] == pytest.approx(0.25)


def test_a_drop_in_keeps_what_the_benchs_parameters_change(read, out, voltages):
    library = f".subckt s a b r=1\n.param twice={{2*r}}\nRx a m {{twice}}\n{chain('m', 'b')}.ends\n"
    bench = f"tb\n.include v.lib\nX1 in p s r=100\nX2 p out s r=200\n{DRIVE}.end\n"
    deck = read(library, "v.lib", **{"tb.cir": bench})
    parts = split(deck, bench=deck.path.with_name("tb.cir"))
    (out / "v.lib").write_text(parts.rewrite(exact(parts.blocks), out))
    assert len(parts.blocks[0].sites) == 2
    assert voltages(bench, out)["out"] == pytest.approx(0.25)


def test_a_deck_is_reduced_under_another_bench_and_keeps_its_own_probes(read, same_circuit):
    calls = "X1 in p line\nX2 p out line r=5\n"
    bench = f"tb\nX9 in out line\n{DRIVE}.end\n"
    deck = read(f"t\n{LINE}{calls}{DRIVE}.ic v(x1.n4)=0\n.end\n", **{"tb.cir": bench})
    parts = split(deck, bench=deck.path.with_name("tb.cir"))
    assert parts.blocks[0].sites[0].pins == ("in", "out", "x9.n4")
    assert "X1 in p line\nX2 p out Line_2 r=5\n" in same_circuit(parts, ["p", "out"])


def test_a_flat_netlist_that_the_bench_includes(read, out, voltages):
    bench = f"tb\n.include net.sp\n{DRIVE}.print dc v(out)\n.end\n"
    deck = read(f"* wire\n{chain('in', 'out', 30)}", "net.sp", **{"tb.cir": bench})
    parts = split(deck, bench=deck.path.with_name("tb.cir"))
    assert parts.blocks[0].model.pins == ("in", "out")
    (out / "net.sp").write_text(parts.rewrite(exact(parts.blocks), out))
    assert voltages(bench, out)["out"] == pytest.approx(0.25)


def test_a_bench_that_does_not_use_the_library_is_refused(read):
    deck = read(LINE, "v.lib", **{"tb.cir": f"tb\nR1 in out 1\n{DRIVE}.end\n"})
    with pytest.raises(InputError, match="does not use"):
        split(deck, bench=deck.path.with_name("tb.cir"))


def test_a_prefix_occurs_nowhere_in_the_deck(read):
    text = f"t\n{chain('in', 'out', tag='mr1_')}{DRIVE}.end\n"
    assert split(read(text)).blocks[0].prefix not in text.lower()


@pytest.mark.parametrize(
    ("body", "index"),
    [
        ("I1 0 a 1\nR1 a 0 1\nC1 a 0 1", 0),
        ("V1 a 0 1\nR1 a b 1\nC1 b 0 1", 1),
        ("V1 a 0 1\nC1 a b 1\nC2 b 0 1\nR1 b 0 1", 2),
        ("I1 0 a 1\nL1 a b 1\nR1 b 0 1", 2),
    ],
)
def test_the_index_from_the_graph_is_that_of_the_pencil(read, body, index):
    deck = read(f"t\n{body}\n.op\n.end\n")
    equations = assemble(flatten(deck))
    assert describe(deck)["index"] == pencil_index(equations.E, equations.A) == index


def test_describe_a_system():
    facts = describe(LinearSystem(-np.eye(3), np.ones(3), E=np.diag([1.0, 1e-15, 0.0])))
    assert (facts["states"], facts["index"], facts["symmetric"]) == (3, 1, True)
