"""Slices to try the package on."""

from anndata import AnnData

from tpdate_dist.datasets import simulate as simulations
from tpdate_dist.interface.messages import in_python


@in_python
def simulate(kind: str, *, cells: int | None = None, seed: int = 0) -> AnnData:
    """Three simulated slices, at the times 0, 0.5 and 1.

    Parameters
    ----------
    kind : {"development", "tissue", "rotation", "distractor"}
        "development" holds counts, and grows, bends and differentiates. The others hold features,
        to be fitted with `features="X"`: a disc of 12 types that deforms; three arms that turn by
        90°; and those arms while their expression drifts.
    cells : int, optional
        Cells in a slice: by default 3,000 for "tissue", and 2,000 for the arms. "development"
        grows from this number, by default 1,500, to 5/3 as many.
    seed : int, default 0
        Seed of every random choice.

    Returns
    -------
    AnnData
        With `X`, `obsm["spatial"]`, `obs["time"]` and `obs["cell_type"]`.

    Examples
    --------
    >>> adata = tpd.simulate("development", cells=500)
    """
    return simulations.simulate(kind, cells=cells, seed=seed)
