"""A fitted model: the Python face of a run folder."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix

from tpdate_dist.anatomy.section import section
from tpdate_dist.anatomy.structures import structures
from tpdate_dist.anatomy.voxels import Voxels
from tpdate_dist.evaluation.evaluate import evaluate
from tpdate_dist.evaluation.verdict import verdict
from tpdate_dist.fates import lineage
from tpdate_dist.fates.genes import drivers, trends
from tpdate_dist.fates.subset import chosen_rows
from tpdate_dist.interface.errors import InputError, Option, spelled
from tpdate_dist.interface.messages import methods_in_python, showing_notes
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Settings, Time
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.alignment import align_points, alignment_table
from tpdate_dist.prediction.moment import locate, measured_index
from tpdate_dist.prediction.predict import Contents, follow, note_no_genes
from tpdate_dist.prediction.sections import predict_whole
from tpdate_dist.prediction.volume import volume_sections
from tpdate_dist.report import summary
from tpdate_dist.runs.align import read_maps
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.save import save
from tpdate_dist.store import storage

if TYPE_CHECKING:
    from tpdate_dist.prediction.pair_flows import PairFlows


@methods_in_python
class Model:
    """What `fit` and `load` return. A time is a number, or a label such as "E9.5".

    No method changes the data that were fitted: each returns a new object, or writes a file.

    Examples
    --------
    >>> model = tpd.load("run")
    >>> model.evaluate()
    >>> day_7 = model.predict(7, counts=True)
    """

    def __init__(self, run: Run, tracking_uri: str | None = None) -> None:
        self._loaded = run
        # Given in this process, so it has its credentials and can be trusted.
        self._tracking_uri = tracking_uri
        self._told_of_genes = False

    def __repr__(self) -> str:
        return summary.as_text(self._loaded)

    def _repr_html_(self) -> str:
        return summary.as_html(self._loaded)

    @property
    def path(self) -> str:
        """The run folder.

        Examples
        --------
        >>> same = tpd.load(model.path)
        """
        return self._loaded.root

    @cached_property
    def times(self) -> tuple[float, ...]:
        """The times of the fitted slices.

        Examples
        --------
        >>> measured = model.predict(model.times, counts=True)
        """
        return tuple(piece.time for piece in self._run.slices.fitted)

    @property
    def transforms(self) -> dict[float, Floats]:
        """For each fitted time, the matrix that takes that slice into the first one's frame.

        It is (d + 1, d + 1), and acts on columns (x, y[, z], 1) in the user's units. A
        coordinate that is constant is left out. It leaves out a warp too, and is the first
        sample's if the slice has several: `align_points` has the whole transform.

        Examples
        --------
        >>> x, y, _ = model.transforms[10] @ [250, 400, 1]
        """
        run = self._run
        return {
            t: read_maps(run.aligned, run.slices, k)[0].matrix for k, t in enumerate(self.times)
        }

    @property
    def alignment(self) -> pd.DataFrame:
        """How each fitted slice lies on the one before it.

        `quality` is the correlation of their smoothed features where they overlap, and `ceiling`
        what two samples of one tissue would reach. `shared` is the share of the slice's cells in
        the overlap, and `shared_earlier` that of the earlier slice's. `degrees`, `flipped`,
        `scale` and `warp` (the median shift, in the input's units) take it into the first's frame.

        Examples
        --------
        >>> model.alignment["quality"]
        """
        return alignment_table(self._run)

    def align_points(
        self, points: ArrayLike, time: Time, *, sample: str | None = None, inverse: bool = False
    ) -> Floats:
        """Take any points of a fitted slice, such as an outline, into the first slice's frame.

        Parameters
        ----------
        points
            Rows of coordinates, in the input's units.
        time
            The slice in whose frame they lie.
        sample
            Which of the slice's samples, if it has several.
        inverse
            Go the other way, from the first slice's frame to this one's.

        Returns
        -------
        numpy.ndarray
            The moved points.

        Examples
        --------
        >>> model.align_points([[250, 400], [300, 400]], 10)
        """
        return align_points(self._run, points, time, sample, inverse)

    def predict(
        self,
        time: Time | Iterable[Time],
        *,
        source: str = "both",
        counts: bool = False,
        genes: bool = False,
        velocity: bool = False,
        label_key: str | Sequence[str] | None = None,
        texture: bool = True,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> AnnData:
        """The tissue at one time or several. It has genes only with `counts` or `genes`.

        Parameters
        ----------
        time : number or label, or a list of them
            Within the fitted range. A fitted time gives that slice itself.
        source : {"both", "earlier", "later"}, default "both"
            The neighbouring slice whose cells are carried. One side gives a row for each of its
            cells, in order; "both" draws on each in proportion to its nearness.
        counts : bool, default False
            Give every gene of the input, on its scale, with a measured cell's noise and zeros.
            This is the one to analyse like a measured slice.
        genes : bool, default False
            Give a smooth, log-normalised view of the variable genes instead.
        velocity : bool, default False
            Add rates of change per unit of time.
        label_key : str or list of str, optional
            Further `obs` columns of the input to carry along.
        texture : bool, default True
            Give the slice a fine pattern like a measured one's, which is plausible and not
            measured. False gives the even mix of both neighbours: the best guess of a region's
            mean.
        engine, address, workers
            Where to compute, as in `fit`. The result is the same.

        Returns
        -------
        AnnData
            A row for each cell at each time, with these slots:

            - `X`, `var`: with `counts` or `genes`, or after a fit with `features="X"`.
            - `obsm["spatial"]`: positions, in the input's units.
            - `obsm["X_pca"]`, or the fit's `features`: the features.
            - `obs[time_key]`: the time.
            - `obs["source_cell"]`, `obs["source_time"]`: the measured cell that was carried.
            - `obs[label_key]`: that cell's labels, of the fit and of this call.
            - `obs["uncertainty"]`: how little the two neighbours agree about the cell's place.
            - `obs["mass"]`: after a fit with `growth`.
            - `obsm["velocity_spatial"]`, `obsm["velocity_pca"]`: with `velocity`; and
              `layers["velocity"]`, with `genes` too.
            - `uns["tpdate"]`: the `time_key`, for `tpd.pl`.

        Examples
        --------
        >>> day_7 = model.predict(7, counts=True)
        >>> series = model.predict([3, 4], source="earlier", velocity=True)
        """
        contents = Contents(counts, genes, velocity, label_key, texture)
        where = self._where(engine, address, workers)
        return self._noting_no_genes(
            predict_whole(self._run, as_list(time), contents, source, where)
        )

    def volume(
        self,
        step: float,
        out: str | os.PathLike[str],
        *,
        depth_scale: float | None = None,
        counts: bool = False,
        genes: bool = False,
        label_key: str | Sequence[str] | None = None,
        texture: bool = True,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> str:
        """Write a section at every `step` of depth to one AnnData. The same call resumes.

        Parameters
        ----------
        step : float
            In the units of the slices' depths.
        out : path or URL
            Ending in .zarr or .h5ad. It gets the slots of `predict`, with x, y and depth ·
            `depth_scale` in `obsm["spatial"]`.
        depth_scale : float, optional
            From units of depth to those of x and y, such as 1000 for mm against µm: by default 1.
        counts, genes, label_key, texture, engine, address, workers
            As in `predict`.

        Returns
        -------
        str
            Where it was written.

        Examples
        --------
        >>> model.volume(2, "volume.zarr", depth_scale=10, counts=True)
        """
        run, contents = self._run, Contents(counts, genes, False, label_key, texture)
        with showing_notes(not run.settings.quiet):
            where = self._where(engine, address, workers)
            sections = volume_sections(run, step, out, contents, depth_scale)
            sections.write(where)
        return sections.out

    def section(
        self,
        point: ArrayLike,
        normal: ArrayLike,
        *,
        thickness: float,
        slice_thickness: float | None = None,
        depth_scale: float | None = None,
        counts: bool = False,
        genes: bool = False,
        label_key: str | Sequence[str] | None = None,
        texture: bool = True,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> AnnData:
        """The cells of a slab at any angle through a depth series.

        Lengths are in the units of x and y, and z is depth · `depth_scale`.

        Parameters
        ----------
        point : (x, y, z)
            A place on the slab's middle plane.
        normal : (x, y, z)
            The direction across it: (0, 0, 1) is that of the measured slices.
        thickness : float
            Of the slab.
        slice_thickness : float, optional
            Of the measured slices, which sets the density. By default it is `thickness`, up to the
            least distance between slices. A thin section then has as many cells to an area as they.
        depth_scale
            As in `volume`.
        counts, genes, label_key, texture, engine, address, workers
            As in `predict`.

        Returns
        -------
        AnnData
            With the slots of `predict`. `obsm["spatial_3d"]` has x, y and z, and `obs[time_key]`
            each cell's depth. `obsm["spatial"]` is in the plane, along `uns["section"]["axes"]`:
            y and z for the normal (1, 0, 0).

        Examples
        --------
        >>> sagittal = model.section([200, 0, 0], [1, 0, 0], thickness=10, depth_scale=10)
        """
        run, contents = self._run, Contents(counts, genes, False, label_key, texture)
        lengths = {"depth_scale": depth_scale, "slice_thickness": slice_thickness}
        with showing_notes(not run.settings.quiet):
            where = self._where(engine, address, workers)
            cells = section(run, point, normal, contents, where, thickness=thickness, **lengths)
        return self._noting_no_genes(cells)

    def voxels(
        self,
        size: float | Sequence[float],
        out: str | os.PathLike[str],
        *,
        genes: str | Sequence[str] | None = None,
        label_key: str | Sequence[str] | None = None,
        depth_scale: float | None = None,
        unit: str = "micrometer",
        texture: bool = True,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> str:
        """Write genes and labels of a depth series on a 3D grid, as multiscale OME-Zarr 0.5.

        A plane of voxels shows the slice predicted at its height. A voxel has the mean and the
        commonest label of its cells, or else those of the nearest cell. Outside the tissue it is 0.

        Parameters
        ----------
        size : float, or (x, y, z)
            A voxel's sides, in the units of x and y.
        out : path or URL
            Ending in .zarr, by custom .ome.zarr.
        genes : list of str, optional
            A channel for each, with its counts; or its smooth view, if the run has kept no counts.
            By default the one channel has the number of the slice's cells in each voxel.
        label_key : str or list of str, optional
            `obs` columns of the input, each for a label image: by default the fit's.
        depth_scale
            As in `volume`.
        unit : {"micrometer", "nanometer", "millimeter", "centimeter"}, default "micrometer"
            Of x and y, for a viewer's scale bar.
        texture, engine, address, workers
            As in `predict`.

        Returns
        -------
        str
            Where it was written.

        Examples
        --------
        >>> model.voxels(25, "tissue.ome.zarr", genes=["Sox2"], depth_scale=10)
        """
        with showing_notes(not self._run.settings.quiet):
            voxels = Voxels.checked(
                self._run,
                size,
                out,
                genes=genes,
                label_key=label_key,
                depth_scale=depth_scale,
                unit=unit,
                texture=texture,
            )
            return voxels.write(self._where(engine, address, workers))

    def structures(
        self,
        label_key: str | None = None,
        out: str | os.PathLike[str] | None = None,
        *,
        labels: str | Sequence[str] | None = None,
        size: float | None = None,
        depth_scale: float | None = None,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """The volume of each label in a depth series and, with `out`, its surface as a mesh.

        Each place in the tissue counts for its nearest cell's label. As in Cavalieri's estimate,
        the outermost slices stand for half a gap beyond them too.

        Parameters
        ----------
        label_key : str, optional
            As in `transitions`.
        out : path or URL, optional
            A folder for each label's PLY file. It needs the extra `tpdate-dist[mesh]`.
        labels : str or list of str, optional
            Only these: by default all.
        size : float, optional
            Of the voxels that are counted: by default half the cells' spacing, or else as small as
            gives 256 along the longest side.
        depth_scale
            As in `volume`.
        engine, address, workers
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each label, in the units of x and y: its `volume`, its `share` of the tissue,
            and its centre `x`, `y`, `z`. With `out`, also the `mesh` file and its `area`.

        Examples
        --------
        >>> model.structures("cell_type", "meshes", depth_scale=10)["volume"]
        """
        with showing_notes(not self._run.settings.quiet):
            where = self._where(engine, address, workers)
            return structures(
                self._run, where, label_key, out, labels=labels, size=size, depth_scale=depth_scale
            )

    def coupling(self, earlier: Time, later: Time) -> csr_array:
        """The plan between two neighbouring fitted slices.

        Parameters
        ----------
        earlier, later : number or label
            Their times.

        Returns
        -------
        scipy.sparse.csr_array
            Earlier cells by later cells, each in the input's order. It sums to 1.

        Examples
        --------
        >>> likeliest_partner = model.coupling(2, 10).argmax(axis=1)
        """
        run = self._run
        first, second = (locate(run.slices, time).measured for time in (earlier, later))
        if first is None or second != first + 1:
            raise InputError(
                f"There is no plan from {earlier} to {later}. Give two neighbouring fitted times, "
                f"the earlier first, out of {self._labels()}."
            )
        return run.plan(first)

    def couplings(self) -> dict[tuple[float, float], csr_matrix]:
        """Every plan under its two times, as CellRank's RealTimeKernel takes them.

        Returns
        -------
        dict
            A `scipy.sparse.csr_matrix` under each (earlier, later).

        Examples
        --------
        >>> model.couplings()[2, 10]
        """
        run = self._run
        return {ends: csr_matrix(run.plan(k)) for k, ends in enumerate(pairwise(self.times))}

    def transitions(self, start: Time, end: Time, *, label_key: str | None = None) -> pd.DataFrame:
        """For each type of one fitted slice, the types of its descendants in another.

        Parameters
        ----------
        start, end : number or label
            The times of two fitted slices. If `end` is the earlier, a row has a type's ancestors.
        label_key : str, optional
            Any `obs` column of the input: by default the fit's `label_key`, if it has just one.

        Returns
        -------
        DataFrame
            Types at `start` by types at `end`. Each row sums to 1.

        Examples
        --------
        >>> model.transitions(2, 10, label_key="cell_type")
        """
        return lineage.transitions(self._run, start, end, label_key)

    def descendants(self, time: Time, cells: Any, *, at: Time) -> pd.DataFrame:
        """Where some cells of one fitted slice have gone in a later one.

        Parameters
        ----------
        time : number or label
            Of their slice.
        cells : names, positions in the slice, a mask over it, or dict
            A dict gives labels under their column's name.
        at : number or label
            The time of the later slice.

        Returns
        -------
        DataFrame
            A row for each later cell, in the input's order. `weight` is the descendants'
            distribution and sums to 1; `fraction` is the part of that cell's ancestry in `cells`.

        Examples
        --------
        >>> model.descendants(2, {"cell_type": "radial glia"}, at=10)
        """
        return lineage.relatives(self._run, time, self._rows(time, cells), at, forwards=True)

    def ancestors(self, time: Time, cells: Any, *, at: Time) -> pd.DataFrame:
        """Where some cells of one fitted slice have come from in an earlier one.

        Parameters
        ----------
        time, cells
            As in `descendants`.
        at : number or label
            The time of the earlier slice.

        Returns
        -------
        DataFrame
            A row for each earlier cell, in the input's order. `weight` is the ancestors'
            distribution and sums to 1; `fraction` is the part of its descendants in `cells`.

        Examples
        --------
        >>> model.ancestors(10, {"cell_type": "neuron"}, at=2)
        """
        return lineage.relatives(self._run, time, self._rows(time, cells), at, forwards=False)

    def trajectories(
        self,
        time: Time,
        cells: Any = None,
        *,
        at: Time | Iterable[Time] | None = None,
        counts: bool = False,
        genes: bool = False,
        velocity: bool = False,
        label_key: str | Sequence[str] | None = None,
    ) -> AnnData:
        """Cells of one fitted slice, carried by the flow to several times.

        Parameters
        ----------
        time, cells
            As in `descendants`: by default all cells of the slice.
        at : number or label, or a list of them, optional
            By default 21 even times over the fitted range.
        counts, genes, velocity, label_key
            As in `predict`.

        Returns
        -------
        AnnData
            A block of rows for each time, with the slots of `predict` except `obs["mass"]`.
            `obs["trajectory"]` numbers the cells within a block.

        Examples
        --------
        >>> paths = model.trajectories(2, {"cell_type": "radial glia"}, at=[2, 6, 10], counts=True)
        """
        run = self._run
        index, rows = measured_index(run.slices, time), self._rows(time, cells)
        contents = Contents(counts, genes, velocity, label_key)
        return self._noting_no_genes(follow(run, index, rows, self._times(at), contents))

    def drivers(self, time: Time, cells: Any, *, at: Time) -> pd.DataFrame:
        """The genes that foretell becoming some cells, or tell of descending from them.

        Parameters
        ----------
        time, cells
            As in `descendants`.
        at : number or label
            The time of another measured slice, earlier or later, whose cells are tested.

        Returns
        -------
        DataFrame
            A row for each gene of that slice, the strongest positive first. `correlation` is
            Pearson's, of log-normalised expression with the `fraction` of `ancestors` or
            `descendants`. `p_value` is against an unrelated pattern with the gene's own spatial
            structure, and `fdr` is the false discovery rate, by Benjamini and Yekutieli.

        Examples
        --------
        >>> model.drivers(10, {"cell_type": "neuron"}, at=2).query("fdr < 0.05")
        """
        return drivers(self._run, time, self._rows(time, cells), at)

    def trends(
        self,
        time: Time,
        cells: Any,
        genes: str | Sequence[str],
        *,
        at: Time | Iterable[Time] | None = None,
    ) -> pd.DataFrame:
        """The mean expression of some cells of one fitted slice, along their trajectories.

        At a fitted time it is the mean of their measured ancestors or descendants, and in between
        it changes at a steady rate.

        Parameters
        ----------
        time, cells, at
            As in `trajectories`.
        genes : str or list of str
            Any genes of the input.

        Returns
        -------
        DataFrame
            Times by genes. Counts are log-normalised, and other values keep their scale. A time
            at which the cells have no relatives has NaN.

        Examples
        --------
        >>> model.trends(10, {"cell_type": "neuron"}, ["Sox2"], at=[2, 6, 10])
        """
        return trends(self._run, time, self._rows(time, cells), as_list(genes), self._times(at))

    @property
    def pairs(self) -> "PairFlows":
        """The flows of pairs of cells, and their split into self-driven motion and interaction.

        Examples
        --------
        >>> model.pairs.decompose(7).obsm["interaction_spatial"]
        """
        from tpdate_dist.prediction.pair_flows import PairFlows

        return PairFlows(self._run)

    def growth(self, time: Time) -> pd.DataFrame:
        """How each cell of a fitted slice grows until the next. It needs a fit with `growth`.

        Parameters
        ----------
        time : number or label
            Of any fitted slice but the last.

        Returns
        -------
        DataFrame
            A row for each cell, in the input's order. Its mass is multiplied by `factor`, and
            `rate` is log(factor) per unit of time. Both are NaN outside a partial overlap.

        Examples
        --------
        >>> model.growth(2)["factor"].describe()
        """
        run = self._run
        if not run.settings.growth:
            raise InputError(f"This model conserves mass. Fit with {Option('growth', True)}.")
        moment = locate(run.slices, time)
        if moment.fraction != 0:
            raise InputError(
                f"No interval starts at {time}. Give one of {self._labels()}, except the last."
            )
        factor = np.where(run.shared(moment.pair)[0], run.growth(moment.pair), np.nan)
        with np.errstate(divide="ignore"):
            columns = {"factor": factor, "rate": np.log(factor) / moment.span}
        return pd.DataFrame(columns, index=list(run.slices.fitted[moment.pair].names()))

    def evaluate(
        self,
        *,
        methods: Sequence[str] | None = None,
        metrics: Sequence[str] | None = None,
        tracking_uri: str | None = None,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """Score the model and the baselines on the slices of `hold_out`, and give the verdict.

        Unless `methods` or `metrics` restrict them, the scores and a picture are kept in the run
        folder, and logged to MLflow.

        Parameters
        ----------
        methods : list of str, optional
            Of the fit's method, "copy-earlier", "copy-later", "pooled" and "straight-lines".
        metrics : list of str, optional
            The scores to compute, such as "discrepancy": by default all.
        tracking_uri : str, optional
            The MLflow store, or "none": by default the fit's.
        engine, address, workers
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each time and method. `discrepancy` is the score to go by, with a 95%
            interval from `discrepancy_low` to `discrepancy_high`. Shown or printed, the table
            begins with the verdict: whether the model beats the best baseline, and beyond noise.
            `attrs["verdict"]` has those sentences.

        Examples
        --------
        >>> scores = model.evaluate()
        >>> print(scores.attrs["verdict"][0])
        """
        run = self._run
        where = self._where(engine, address, workers, tracking_uri or self._tracking_uri)
        scores = evaluate(run, where, methods=methods, metrics=metrics).scores
        table = pd.DataFrame(scores)
        table = table.astype(
            {name: float for name in table if name not in ("method", "cells_scored")}
        )
        return summary.with_verdict(table, map(spelled, verdict(run, scores)))

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        genes: Sequence[str] | None = None,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
    ) -> str:
        """Write the verdict and the figures as one HTML file, which needs no network.

        Parameters
        ----------
        out : path or URL, optional
            Ending in .html: by default report.html in the run folder.
        genes : list of str, optional
            To colour by: by default the 20 most variable.
        engine, address, workers
            As in `predict`.

        Returns
        -------
        str
            Where it was written.

        Examples
        --------
        >>> model.report("report.html", genes=["Sox2"])
        """
        from tpdate_dist.report.write import write_report

        where = replace(self._where(engine, address, workers), quiet=True)
        return write_report(self._run.root, out, genes=genes, settings=where)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Copy the run to a new or empty folder.

        Parameters
        ----------
        path : path or URL
            What to give to `load` later.

        Examples
        --------
        >>> model.save("kept")
        """
        save(self._run, storage.absolute(path))

    @property
    def _run(self) -> Run:
        if not self._loaded.trained.still_there():
            raise InputError(
                f"{self.path} has been moved, or fitted with other settings, since this model was "
                "loaded. Load it again."
            )
        return self._loaded

    def _where(
        self, engine: str, address: str | None, workers: int | None, tracking_uri: str | None = None
    ) -> Settings:
        quiet = self._loaded.settings.quiet
        return Settings(
            engine=engine, address=address, workers=workers, tracking_uri=tracking_uri, quiet=quiet
        )

    def _noting_no_genes(self, cells: AnnData) -> AnnData:
        if cells.X is None and not self._told_of_genes:
            self._told_of_genes = True
            with showing_notes(not self._loaded.settings.quiet):
                note_no_genes(self._loaded)
        return cells

    def _rows(self, time: Time, cells: Any) -> Ints:
        return chosen_rows(self._run, time, cells)

    def _times(self, at: Time | Iterable[Time] | None) -> list[Time]:
        return as_list(np.linspace(self.times[0], self.times[-1], 21) if at is None else at)

    def _labels(self) -> str:
        return ", ".join(piece.label for piece in self._loaded.slices.fitted)
