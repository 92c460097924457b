"""Modified nodal analysis: from a flat circuit to equations."""

from netlist.mna.assembly import assemble, stamped
from netlist.mna.topology import check_couplings, check_topology, conserved_quantities

__all__ = ["assemble", "check_couplings", "check_topology", "conserved_quantities", "stamped"]
