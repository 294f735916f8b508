"""Held-out scores of one worker's steps, and of several workers' fewer steps on larger batches.

Workers average their gradients, so one process with their whole batch takes the same steps.
"""

import shutil
from unittest.mock import patch

import numpy as np

import tpdate_dist as tpd
from benchmarks.measure import WORK, record
from benchmarks.series import merfish
from tpdate_dist.execution import planner
from tpdate_dist.flow.options import SHARED_STEPS

SEEDS, SCORES = range(3), ["discrepancy", "spatial_w2"]
OUT = WORK / "shared-steps"


def scores(data: object, options: dict, workers: int) -> list[float]:
    def training(_: int, own, *args: object, **named: object) -> planner.Training:
        return planner.Training(1, own if workers == 1 else own.shared_by(workers))

    for stage in OUT.glob("train-*"):
        shutil.rmtree(stage)
    with patch.object(planner, "training", training):
        model = tpd.fit(data, out=OUT, engine="local", tracking_uri="none", quiet=True, **options)
    return model.evaluate(methods=["tpdate"], metrics=SCORES)[SCORES].iloc[0].tolist()


def main() -> None:
    sections = merfish()
    series = {
        "development": (tpd.simulate("development", cells=3000), {"hold_out": 0.5}),
        "rotation": (tpd.simulate("rotation"), {"hold_out": 0.5, "features": "X", "align": "none"}),
        "MERFISH": (sections.inputs[:3], sections.options | {"hold_out": 0.09}),
    }
    for name, (data, options) in series.items():
        shutil.rmtree(OUT, ignore_errors=True)
        widths = [1, *SHARED_STEPS]
        found = np.array([[scores(data, options | {"seed": s}, w) for w in widths] for s in SEEDS])
        for width, own in zip(widths, found.swapaxes(0, 1), strict=True):
            means = dict(zip(SCORES, own.mean(axis=0).tolist(), strict=True))
            spreads = {f"{k}_sd": x for k, x in zip(SCORES, own.std(axis=0, ddof=1), strict=True)}
            record("shared_steps", series=name, workers=width, **means, **spreads)


if __name__ == "__main__":
    main()
