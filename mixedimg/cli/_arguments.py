"""Makes the parser refuse an option that is given twice, and remember which options were given at all."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from mixedimg._errors import MixedimgError, warn_unused


class Once(argparse.Action):
    """Stores a value. argparse's own action would keep the last of several, in silence."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, option: str | None = None
    ) -> None:
        """Record the option in ``namespace.given``."""
        given = vars(namespace).setdefault("given", set())
        if self.dest in given and (earlier := getattr(namespace, self.dest)) != values:
            parser.error(f"{option} takes one value, but was given both {earlier} and {values}.")
        given.add(self.dest)
        setattr(namespace, self.dest, values)


class OneOrMore(argparse.Action):
    """Stores a value, or a list if the option is repeated with others."""

    def __call__(
        self, _: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, __: str | None = None
    ) -> None:
        """Record the option in ``namespace.given``."""
        vars(namespace).setdefault("given", set()).add(self.dest)
        earlier = getattr(namespace, self.dest) or []
        every = list(dict.fromkeys([*([earlier] if isinstance(earlier, str) else earlier), values]))
        setattr(namespace, self.dest, every if len(every) > 1 else values)


def require_one_each(args: argparse.Namespace) -> None:
    """Refuse a second mask or atlas, unless there are scans of two hemispheres."""
    paired = isinstance(getattr(args, "images", None), list) or "cbind" in getattr(args, "formula", "")
    for name in ("mask", "atlas", "regions"):
        if isinstance(values := getattr(args, name, None), list) and not paired:
            raise MixedimgError(f"--{name} takes one value, but was given both {values[0]} and {values[1]}.")


def warn_if_given(args: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Of those options that were typed, although this run has no use for them."""
    given: set[str] = getattr(args, "given", set())
    warn_unused({f"--{name.replace('_', '-')}": name in given for name in names}, reason)
