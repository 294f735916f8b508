"""Draw a picture for a talk: a Sankey diagram of types, trends of genes, or an animation."""

import argparse
import io

from tpdate_dist.cli.drivers import add_cells, chosen_cells
from tpdate_dist.interface.errors import InputError

_FORMATS = ("png", "pdf", "svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pictures = parser.add_subparsers(dest="picture", metavar="PICTURE", required=True)

    def picture(name: str, text: str, formats: str) -> argparse.ArgumentParser:
        own = pictures.add_parser(name, help=text, description=text, allow_abbrev=False)
        own._negative_number_matcher = parser._negative_number_matcher
        own.add_argument("run", metavar="RUN", help="run folder")
        own.add_argument("--out", required=True, metavar="FILE", help=f"ending in {formats}")
        return own

    sankey = picture(
        "sankey", "the types of all slices, and what they become", ".png, .pdf or .svg"
    )
    sankey.add_argument("--label-key", metavar="KEY", help="obs column of types")
    sankey.add_argument("--times", nargs="+", metavar="T", help="fitted slices (default: all)")
    trends = picture("trends", "genes in the lineage of some cells", ".png, .pdf or .svg")
    add_cells(trends)
    trends.add_argument("--genes", required=True, nargs="+", metavar="GENE", help="genes to draw")
    film = picture("animation", "the tissue through time or depth", ".gif or .mp4")
    film.add_argument("--color", metavar="NAME", help="a label column of the fit, or a gene")
    film.add_argument("--frames", default=80, metavar="N", help="pictures (default: 80)")
    film.add_argument("--fps", default=20, metavar="V", help="pictures a second (default: 20)")


def run(args: argparse.Namespace) -> None:
    from tpdate_dist import pl
    from tpdate_dist.model import Model
    from tpdate_dist.runs.run import Run
    from tpdate_dist.store import storage

    model, out = Model(Run.load(args.run)), storage.absolute(args.out)
    if args.picture == "animation":
        pl.animation(model, out, color=args.color, frames=args.frames, fps=args.fps)
    elif (ending := out.rpartition(".")[2].lower()) not in _FORMATS:
        raise InputError(f"{args.out} is no name of a picture. End --out in .png, .pdf or .svg.")
    else:
        if args.picture == "sankey":
            figure = pl.sankey(model, args.times, label_key=args.label_key)
        else:
            figure = pl.trends(model, args.time, chosen_cells(args), args.genes)
        figure.savefig(buffer := io.BytesIO(), format=ending, dpi=200, bbox_inches="tight")
        storage.write_bytes(out, buffer.getvalue())
    print(out)
