"""DeepSpatial's side of `against_deepspatial`, run in its own environment.

Arguments: the file to write, the held-out depth in mm, and the files of the other sections.
Its defaults are 100 epochs and an adaptive ODE solver, which would take many hours on a CPU.
So training stops after `TRAINING_SECONDS`, and the flow is integrated by Euler's method.
"""

import sys
import time

import anndata
import deepspatial
import numpy as np
import pytorch_lightning as pl
import torch

TRAINING_SECONDS, EULER_STEPS, THICKNESS = 25 * 60, 11, 10.0  # of CPU; an interval; µm


class Budget(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        # Its average of the weights spans 1,000 steps, and would still hold the random start.
        module.ema_decay = min(0.999, (1 + trainer.global_step) / (10 + trainer.global_step))
        trainer.should_stop = time.process_time() > TRAINING_SECONDS


def main(out: str, depth: str, *files: str) -> None:
    pl.seed_everything(0)
    sections = [anndata.read_h5ad(file) for file in files]
    total = np.median(np.concatenate([section.X.sum(axis=1) for section in sections]))
    for section in sections:
        section.obs["z_coord"] = 1000 * section.obs["slice_id"].astype(float)
        section.X = np.log1p(section.X * total / section.X.sum(axis=1, keepdims=True))
    sections.sort(key=lambda section: section.obs["z_coord"].iloc[0])

    model = deepspatial.DeepSpatial()
    model.setup_data(sections, num_workers=0)
    model.build_model(sampling_method="euler")
    trainer = pl.Trainer(
        max_epochs=100,
        precision="bf16-mixed" if torch.cpu._is_avx512_bf16_supported() else "32-true",
        callbacks=[Budget()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(model.module, model.train_loader)

    z = 1000 * float(depth)
    later = np.searchsorted([section.obs["z_coord"].iloc[0] for section in sections], z)
    pair = sections[later - 1 : later + 1]
    cells = model.reconstruct_between_slices(*pair, THICKNESS, EULER_STEPS, chunk_size=256)
    cells = cells[np.abs(cells.obs["z_coord"] - z) < THICKNESS / 2].copy()
    cells.X = np.expm1(cells.X.toarray().clip(0))
    cells.uns = {"seconds": time.process_time(), "steps": trainer.global_step}
    cells.uns["default_steps"] = 100 * len(model.train_loader)
    cells.write_h5ad(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
