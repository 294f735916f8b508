"""Score a model on its held-out slices, beside the trivial baselines."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table

if TYPE_CHECKING:
    from tpdate_dist.evaluation.evaluate import Evaluation
    from tpdate_dist.runs.run import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tracking-uri", metavar="URI", help="MLflow store, or 'none' (default: the fit's)"
    )
    flags.add_run(parser, "run folder of a fit with --hold-out")


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.tracking.tracker import loading_recorder

    settings = flags.settings(args)
    with chatter_to_stderr(), loading_recorder(settings.tracking_uri):
        from tpdate_dist.evaluation.evaluate import evaluate
        from tpdate_dist.runs.run import Run

        found = evaluate(fitted := Run.load(args.run), settings)
    print_scores(fitted, found, args.json)


def print_scores(fitted: "Run", found: "Evaluation", as_json: bool) -> None:
    from tpdate_dist.evaluation.verdict import verdict

    lines = verdict(fitted, found.scores) + ([f"Picture: {found.picture}"] if found.picture else [])
    if as_json:
        print_json({"scores": found.scores})
    else:
        _print_tables(found.scores)
    print("\n".join(lines), file=sys.stderr if as_json else sys.stdout)


def _print_tables(scores: list[dict[str, Any]]) -> None:
    """The scores on genes, and below them the paper's."""
    on_genes = ("discrepancy", "coherence", "zeros", "true_zeros", "variance_kept")
    first = [{name: r[name] for name in ("time", "method", *on_genes) if name in r} for r in scores]
    for row, record in zip(first, scores, strict=True):
        if record.get("discrepancy_high") is not None:
            ends = (record[f"discrepancy{end}"] for end in ("", "_low", "_high"))
            row["discrepancy"] = "{:.4f} ({:.4f} to {:.4f})".format(*ends)
    rest = [{name: x for name, x in r.items() if not name.startswith(on_genes)} for r in scores]
    for table in [first, rest] if "discrepancy" in scores[0] else [rest]:
        print_table(table)
        print()
