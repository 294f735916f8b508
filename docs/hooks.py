"""MkDocs hooks: the pages kept at the top of the repository, and the tables made from the code."""

import argparse
import html
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from tpdate_dist.cli import build_parser
from tpdate_dist.interface.errors import flag
from tpdate_dist.interface.settings import Settings

ROOT = Path(__file__).parents[1]
TOP_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in TOP_PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        for other, target in TOP_PAGES.items():
            text = text.replace(f"]({other}", f"]({target}")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for marker, write in {"<!-- commands -->": commands, "<!-- settings -->": settings}.items():
        if marker in markdown:
            markdown = markdown.replace(marker, "\n\n".join(write()))
    return markdown


def commands() -> Iterator[str]:
    """A section for each command. The settings that it shares with a fit are only named."""
    parsers = _parsers()
    of_a_fit = {(action.dest, action.help) for action in _settings(parsers["fit"]._actions)}
    for name, parser in parsers.items():
        actions = [action for action in parser._actions if action.dest != "help"]
        shared = [action for action in actions if (action.dest, action.help) in of_a_fit]
        own = [action for action in actions if action not in shared]
        needed = [_usage(action) for action in own if action.required]
        yield f"## tpdate {name}"
        yield f"```\n{' '.join(['tpdate', name, *needed])} [options]\n```"
        yield html.escape(parser.description or "", quote=False)
        yield _table(["Argument", "Meaning"], ([_code(_usage(a)), _help(a)] for a in own))
        if shared:
            flags = ", ".join(f"`{flag(action.dest)}`" for action in shared)
            yield f"[Settings](settings.md): {flags}."


def settings() -> Iterator[str]:
    """A table for each group of `tpdate fit --help`."""
    stages = {field.name: field.metadata["stage"] or "nothing" for field in fields(Settings)}
    for group in _parsers()["fit"]._action_groups:
        if actions := _settings(group._group_actions):
            yield f"## {str(group.title).capitalize()}"
            yield _table(
                ["Keyword and flag", "Meaning", "Redoes from"],
                ([f"`{a.dest}`<br>{_code(_usage(a))}", _help(a), stages[a.dest]] for a in actions),
            )


def _parsers() -> dict[str, argparse.ArgumentParser]:
    # argparse has no public way to list a parser's arguments.
    actions = build_parser()._actions
    return next(a.choices for a in actions if isinstance(a, argparse._SubParsersAction))


def _settings(actions: Iterable[argparse.Action]) -> list[argparse.Action]:
    names = {field.name for field in fields(Settings)}
    return [action for action in actions if action.dest in names]


def _usage(action: argparse.Action) -> str:
    choices = action.choices and "{" + ",".join(action.choices) + "}"
    value = f"{action.metavar or choices or action.dest.upper()}{'...' * (action.nargs == '+')}"
    return " ".join(action.option_strings + [value] * (action.nargs != 0))


def _help(action: argparse.Action) -> str:
    return _escaped((action.help or "") % vars(action))


def _code(text: str) -> str:
    return f"<code>{_escaped(text)}</code>"


def _escaped(text: str) -> str:
    return html.escape(text, quote=False).replace("|", "&#124;")


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
