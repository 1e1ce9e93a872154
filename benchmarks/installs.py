"""Each product in a virtual environment of its own, made on first use."""

import subprocess
import sys
from pathlib import Path

from benchmarks.folders import KEPT, ROOT, bytes_under, scratch
from benchmarks.report import progress

PEERS = {
    "mlflow": ["mlflow==3.18.2"],
    "phoenix": [
        "arize-phoenix==20.26.1",
        "opentelemetry-sdk<1.46",
        "opentelemetry-instrumentation>=0.60b0",
    ],
}


def install(name: str) -> None:
    if name in PEERS:
        _environment(name, PEERS[name], " ".join(PEERS[name]))
        return
    with scratch() as folder:
        _pip(Path(sys.executable), "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        (wheel,) = folder.glob("*.whl")
        venv = _environment(
            name, [f"{wheel}[collector,re2]"], (ROOT / "pyproject.toml").read_text()
        )
        _pip(venv / "bin/python", "install", "--force-reinstall", "--no-deps", wheel)


def installed_mib(name: str) -> float:
    """What the product adds to an empty environment, bytecode included."""
    return (bytes_under(KEPT / name) - bytes_under(_environment("empty", [], ""))) / 2**20


def _environment(name: str, requirements: list[str], recipe: str) -> Path:
    """Made afresh when the recipe changes, so that no dropped dependency counts in its size."""
    venv, recipe = KEPT / name, f"{sys.version}\n{recipe}"
    mark = venv / "recipe.txt"
    if not mark.exists() or mark.read_text() != recipe:
        progress(f"installing {name}")
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
        if requirements:
            _pip(venv / "bin/python", "install", *requirements)
        mark.write_text(recipe)
    return venv


def _pip(python: Path, *words: str | Path) -> None:
    command = [python, "-m", "pip", "--quiet", "--disable-pip-version-check", *words]
    subprocess.run(command, check=True, stdout=sys.stderr)
