"""Bai and Skoogh (2002), example 2: the ladder of 100 nodes, from both sides at order 11."""

import numpy as np
from bilinear_figures import Ladder, arguments, largest_pole

args = arguments(__doc__)
ladder = Ladder(100)
sizes = {"q1": 7, "p2": 4, "q2": 1}
models = {
    "linearized": ladder.model("linearized", order=20),
    "two-sided 7, 4, 1": ladder.model("two-sided", **sizes),
    "one-sided 7, 4, 1": ladder.model("bai-skoogh", **sizes),
}
if not args.quick:
    models["Carleman form, converged"] = ladder.model("bilinear-bt", order=30)
inputs = {
    "u = min(t / 5, 1)": ("min(time/5,1)", lambda t: min(t / 5, 1)),
    "u = sin(t)": ("sin(time)", np.sin),
}
ladder.compare(args.out / "ladder_two_sided.png", inputs, models)

print("the largest real part of a pole")
kept = {name: models[name] for name in ("two-sided 7, 4, 1", "one-sided 7, 4, 1")}
if not args.quick:
    longer = Ladder(200)
    kept["two-sided 7, 4, 1, with 200 nodes"] = longer.model("two-sided", **sizes)
    kept["one-sided 7, 4, 1, with 200 nodes"] = longer.model("bai-skoogh", **sizes)
for name, model in kept.items():
    print(f"  {name:44} {largest_pole(model):+.3g}")
