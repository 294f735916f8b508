"""What a job makes after its fit: scores, the report, predictions and a volume, side by side."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tpdate_dist.cli import evaluate, predict, volume
from tpdate_dist.evaluation.evaluate import Evaluation, evaluating
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.products import Product, make
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.prediction.predict import Contents
from tpdate_dist.prediction.sections import Sections
from tpdate_dist.prediction.volume import volume_sections
from tpdate_dist.report.write import Report
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

_COMMANDS = {"predict": predict, "volume": volume}


def make_products(
    run: Run, settings: Settings, wanted: Mapping[str, Mapping[str, Any]]
) -> tuple[Evaluation | None, dict[str, Any]]:
    """The scores if slices were held out, and what each `wanted` command would print as JSON."""
    files = {name: _sections(name, run, **wanted[name]) for name in _COMMANDS if name in wanted}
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
    made |= {name: _COMMANDS[name].summarise(own, made[name]) for name, own in files.items()}
    return made.pop("scores", None), made


def print_products(run: Run, scored: Evaluation | None, made: Mapping[str, Any]) -> None:
    if scored:
        print()
        evaluate.print_scores(run, scored, as_json=False)
    for name, found in made.items():
        if name in _COMMANDS:
            _COMMANDS[name].print_summary(found)
        else:
            print(f"Report: {found}")


def _sections(name: str, run: Run, out: str, **options: Any) -> Sections:
    if name == "volume":
        step, scale = options.pop("step"), options.pop("depth_scale", None)
        return volume_sections(run, step, out, Contents(**options), scale)
    times, source = options.pop("time"), options.pop("source", "both")
    return Sections.checked(name, run, times, Contents(**options), out, source)
