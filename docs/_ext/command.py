"""The directive ``command``, which shows some lines for a terminal, runs them, and shows what the last one printed."""

import contextlib
import io
import os
import shlex
from pathlib import Path
from typing import Any, ClassVar

from docutils import nodes
from docutils.parsers.rst import directives
from sphinx.util.docutils import SphinxDirective

from mixedimg.cli._main import main


class Command(SphinxDirective):
    """Each line is ``cd FOLDER`` or a mixedimg command. ``:tail:`` is the number of lines of output to show."""

    has_content = True
    option_spec: ClassVar[dict[str, Any]] = {"tail": directives.nonnegative_int}

    def run(self) -> list[nodes.Node]:
        """In the folder where the figures' code runs too."""
        text, root = "\n".join(self.content), Path(self.config.plot_working_directory).resolve()
        with contextlib.chdir(root):
            for program, *arguments in map(shlex.split, text.replace("\\\n", " ").splitlines()):
                if program == "cd":
                    os.chdir(*arguments)
                    continue
                with contextlib.redirect_stdout(printed := io.StringIO()):
                    if main([*arguments, "--quiet"]):
                        raise self.error(f"mixedimg {shlex.join(arguments)} failed.")
        lines = printed.getvalue().replace(f"{root}{os.sep}", "").splitlines()
        output = "\n".join(lines[len(lines) - self.options.get("tail", 0) :])
        blocks = [(text, "sh"), (output, "text")]
        return [nodes.literal_block(shown, shown, language=language) for shown, language in blocks if shown]


def setup(app: Any) -> None:
    """Called by Sphinx."""
    app.add_directive("command", Command)
