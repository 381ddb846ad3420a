"""Flags made from the declared settings."""

import argparse
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from cellsne.errors import InputError
from cellsne.settings import DECLARED, GROUPS
from cellsne.settings.declare import flag
from cellsne.settings.values import Setting

if TYPE_CHECKING:
    from cellsne.engine.request import Request

RUN_GROUPS = ("Input", "Preprocessing", "Map", "Cell types", "Report", "Execution")
_PREFIX = "setting:"
# What `--help` shows of a run's settings. The queue's are all shown, where they apply.
_COMMON = (
    "obs",
    "subset",
    "min_genes",
    "max_mito",
    "doublets",
    "batch_key",
    "n_pcs",
    "resolution",
    "perplexity",
    "color",
    "threads",
    "memory",
)


def add_run_arguments(parser: argparse.ArgumentParser, groups: Collection[str]) -> None:
    parser.add_argument(
        "inputs", nargs="*", metavar="INPUT", help="counts: files, folders, URLs or a sample sheet"
    )
    parser.add_argument("--out", required=True, metavar="RUN", help="the run folder")
    add_most_settings(parser, groups)


def add_most_settings(parser: argparse.ArgumentParser, groups: Collection[str]) -> None:
    """--config, and the settings of these groups. The rarer ones show only in --help-all."""
    parser.add_argument("--config", metavar="FILE", help="settings in TOML; flags win over it")
    sections = parser._action_groups
    first = len(sections)
    add_settings(parser, groups=groups)
    settings = [action for section in sections[first:] for action in section._group_actions]
    parser.add_argument(
        "--help-all", action=_HelpAll, nargs=0, const=sections.copy(), help="show every setting"
    )
    del sections[first:]
    common = parser.add_argument_group("the settings that most runs need")._group_actions
    for action in settings:
        setting = DECLARED[action.dest.removeprefix(_PREFIX)]
        if setting.name in _COMMON or GROUPS[setting.group] == "Queue":
            common.append(action)
    # A narrow column of flags leaves the text more room, and so fewer lines.
    parser.formatter_class = partial(argparse.HelpFormatter, max_help_position=20)
    parser.epilog = f"`{parser.prog} --help-all` shows {len(settings) - len(common)} more settings."


class _HelpAll(argparse.Action):
    """`const` holds the sections of the full help."""

    def __call__(self, parser: argparse.ArgumentParser, *parsed: Any, **more: Any) -> None:
        parser._action_groups, parser.epilog = self.const, None
        parser.print_help()
        parser.exit()


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        dest=_PREFIX + "threads",
        default=argparse.SUPPRESS,
        metavar="N",
        help="threads to use (default: all cores)",
    )


def requested_run(args: argparse.Namespace) -> "Request":
    """What the arguments of `add_run_arguments` ask for."""
    from cellsne.engine.parent import request_of

    inputs = args.inputs or _swallowed_input(args)
    return request_of(inputs, args.out, given_settings(args), args.config)


def _swallowed_input(args: argparse.Namespace) -> list[str]:
    """In `--perplexity 30 counts.h5ad`, the flag has taken both words. Take the second back."""
    for name, words in vars(args).items():
        several = name.startswith(_PREFIX) and isinstance(words, list) and len(words) > 1
        if several and ("://" in words[-1] or Path(words[-1]).exists()):
            return [words.pop()]
    raise InputError("No INPUT was given.", "Put the counts first: cellsne run INPUT --out RUN.")


def add_settings(
    parser: argparse.ArgumentParser,
    *,
    groups: Collection[str] = (),
    execution: bool = False,
) -> None:
    """Add the settings of these groups, and perhaps those that say where to run."""
    sections = {title: parser.add_argument_group(title.lower()) for title in GROUPS.values()}
    for name, setting in DECLARED.items():
        title = GROUPS[setting.group]
        where = execution and title == "Execution" and name != "until"
        if title in groups or where:
            sections[title].add_argument(
                flag(name),
                dest=_PREFIX + name,
                default=argparse.SUPPRESS,
                help=_help(setting).replace("%", "%%"),
                **_form(setting),
            )


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were typed, and no others."""
    typed = {k.removeprefix(_PREFIX): v for k, v in vars(args).items() if k.startswith(_PREFIX)}
    return {
        name: DECLARED[name].convert(_unlisted(DECLARED[name], value))
        for name, value in typed.items()
    }


def is_given(args: argparse.Namespace, name: str) -> bool:
    return _PREFIX + name in vars(args)


def as_typed(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join(map(as_typed, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _unlisted(setting: Setting, value: Any) -> Any:
    """`--flag a b`, `--flag a,b` and `--flag a --flag b` all give a list."""
    if not isinstance(value, list):
        return value
    # Commas have a meaning of their own in a queue's options and in shell lines.
    if GROUPS[setting.group] != "Queue" and not setting.declaration.path:
        value = [item.strip() for text in value for item in text.split(",")]
    return value[0] if len(value) == 1 else value


def _form(setting: Setting) -> dict[str, Any]:
    if bool in setting.alternatives:
        return {"action": argparse.BooleanOptionalAction}
    first = setting.alternatives[0]
    if get_origin(first) is Literal:
        return {"metavar": "NAME"}
    kind = get_args(first)[0] if get_origin(first) is tuple else first
    metavar = "FILE" if setting.declaration.path else {int: "N", float: "X"}.get(kind, "TEXT")
    if setting.takes_several:
        return {"metavar": metavar, "nargs": "+", "action": "extend"}
    return {"metavar": metavar}


def _help(setting: Setting) -> str:
    text = setting.declaration.help
    if get_origin(setting.alternatives[0]) is Literal:
        text += f"; one of {setting.allowed}"
    if setting.default not in (None, ()):
        text += f" (default: {as_typed(setting.default)})"
    return text
