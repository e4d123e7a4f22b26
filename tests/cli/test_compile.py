import re
from pathlib import Path

import mixedimg as mi
from mixedimg.cli import _compile
from mixedimg.cli._main import main


def test_compiling_ahead_keeps_every_kernel(capsys):
    assert main(["compile", "--quiet", "--jobs", "1"]) == 0
    folder = Path(capsys.readouterr().out.split("kept in ")[1].rstrip(".\n"))
    entries = {
        name
        for source in Path(mi.__file__).parent.rglob("*.py")
        for name in re.findall(r"@entry\ndef (\w+)", source.read_text(encoding="utf-8"))
    }
    assert {file.name.rpartition("_")[0] for file in folder.glob("*.nbc")} >= entries


def test_compiling_ahead_needs_a_place_for_the_code(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(_compile, "cache_folders", lambda: [tmp_path / "file" / "cache"])
    assert main(["compile"]) == 2
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err
