"""A wheel and a git URL each install into a new environment, without extras, and run the demo."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import needs

pytestmark = [pytest.mark.system, needs("git")]
ROOT = Path(__file__).parents[2]


def run(*arguments, cwd):
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_wheel_and_git_url(tmp_path):
    source, uv = tmp_path / "source", [sys.executable, "-m", "uv"]
    shutil.copytree(ROOT / "dtsright", source / "dtsright", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):  # all that deploy/Dockerfile copies
        shutil.copy(ROOT / name, source)
    for step in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "Test"],
    ):
        run("git", *step, cwd=source)
    run(*uv, "build", "--wheel", "--out-dir", tmp_path, cwd=source)
    run(*uv, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    for package in (*tmp_path.glob("*.whl"), f"git+{source.as_uri()}"):
        run(*uv, "pip", "install", "--python", "env", "--reinstall-package", "dtsright", package, cwd=tmp_path)
        assert "found" in run(tmp_path / "env/bin/dtsright", "demo", cwd=tmp_path)
