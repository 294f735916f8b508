"""Open MLflow's table of the fits or trials in a folder, served on loopback until Ctrl-C."""

import argparse
import signal
import sys
import webbrowser
from contextlib import suppress

from tpdate_dist.interface.errors import TpdateError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="run, sweep or comparison folder, or its URL")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="(default: a free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.store import storage
    from tpdate_dist.store.manifest import COMPARISON, RUN, SWEEP
    from tpdate_dist.tracking.ui import open_page
    from tpdate_dist.tuning.folder import BEST

    root = storage.absolute(args.run)
    parent, _, name = root.rpartition("/")
    if name == BEST and SWEEP.exists(parent):
        root = parent  # The best run of a sweep has no MLflow run of its own.
    manifest = next((kind for kind in (SWEEP, COMPARISON) if kind.exists(root)), RUN).read(root)

    # As Ctrl-C does, so that the server is ended too.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), open_page(root, manifest, args.port) as page:
            print(page.url, flush=True)
            if page.server is None:
                print("The folder was logged to that server, which has its page.", file=sys.stderr)
                return
            print("Serving MLflow on this machine only. Ctrl-C ends it.", file=sys.stderr)
            if not args.no_browser:
                webbrowser.open(page.url)
            raise TpdateError(f"MLflow's server ended with status {page.server.wait()}.")
    finally:
        signal.signal(signal.SIGTERM, before)
