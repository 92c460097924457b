"""Benner (2010): the ladder of 50 nodes, by balancing and by Krylov spaces at several points."""

import numpy as np
from bilinear_figures import COSINE, DECAY, Ladder, arguments

args = arguments(__doc__)
ladder = Ladder(20 if args.quick else 50)
inputs = {"u = exp(-t)": DECAY, "u = (cos(2 pi t / 10) + 1) / 2": COSINE}
alternating = {"u = cos(t)": ("cos(time)", np.cos)}
converged = {"Carleman form, converged": ladder.model("bilinear-bt", order=30)}

models = {
    "balanced truncation, order 7": ladder.model("bilinear-bt", order=7),
    "B-IRKA, order 7": ladder.model("bilinear-irka", order=7),
    "Bai-Skoogh 6, 1, 1": ladder.model("bai-skoogh", q1=6, p2=1, q2=1),
}
ladder.compare(args.out / "ladder_balancing.png", inputs | alternating, models | converged)

models = {}
for name, points, q1, p2 in [
    ("high frequency", [np.inf], 19, 4),
    ("low frequency", [0], 19, 4),
    ("points 0, 1, 10, 100, inf", [0, 1, 10, 100, np.inf], 3, 2),
]:
    options = {"points": points, "q1": q1, "p2": p2, "q2": p2, "projection": "one-sided"}
    model = ladder.model("bilinear-krylov", **options)
    models[f"{name}, order {model.order}"] = model
ladder.compare(args.out / "ladder_points.png", inputs, models | converged)
