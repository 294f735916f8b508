"""A job's fit, and then its scores, report, predictions and volume, which are made side by side."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tpdate_dist.cli import evaluate
from tpdate_dist.cli.fit import print_summary, summarise
from tpdate_dist.cli.job import PRODUCTS
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.evaluation.evaluate import Evaluation, evaluating
from tpdate_dist.execution.engine import keeping_ray
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.fit import fit
from tpdate_dist.pipeline.products import Product, make
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.report.write import Report
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

# The options of each product that the job asks for.
Wanted = Mapping[str, Mapping[str, Any]]


def fit_and_make(data: Any, out: str, settings: Settings, wanted: Wanted, as_json: bool) -> None:
    with keeping_ray():
        with chatter_to_stderr():
            run = fit(data, out, settings)
        if not as_json:
            print_summary(summarise(run))
        with chatter_to_stderr():
            scored, made = _make(run, settings, wanted)
    if as_json:
        print_json(summarise(run) | {"scores": scored.scores if scored else []} | made)
        return
    if scored:
        print()
        evaluate.print_scores(run, scored, as_json=False)
    for name, found in made.items():
        PRODUCTS[name].print_summary(found)


def _make(run: Run, settings: Settings, wanted: Wanted) -> tuple[Evaluation | None, dict[str, Any]]:
    """The scores if slices were held out, and what each `wanted` command would print as JSON."""
    files = {
        name: PRODUCTS[name].sections(run, **wanted[name])
        for name in ("predict", "volume")
        if name in wanted
    }
    if len({own.out for own in files.values()}) < len(files):
        raise InputError("predict and volume have the same out. Give each a file of its own.")
    products: dict[str, Product] = {}
    evaluated: list[Unit] = []

    @contextmanager
    def scoring(place: Workplace) -> Iterator[Unit]:
        with evaluating(run, settings.tracking_uri, place) as unit:
            evaluated.append(unit)
            yield unit

    if settings.hold_out:
        products["scores"] = scoring
    if (options := wanted.get("report")) is not None:
        report = Report.checked(run.root, options.get("out"), options.get("genes"))
        products["report"] = lambda place: report.making(place, *evaluated)
    products |= {name: own.making for name, own in files.items()}
    results = make(run, settings, *products.values(), writes=[s.scratch for s in files.values()])
    made = dict(zip(products, results, strict=True))
    made |= {name: PRODUCTS[name].summarise(own, made[name]) for name, own in files.items()}
    return made.pop("scores", None), made
