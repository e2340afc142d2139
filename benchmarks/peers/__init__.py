"""thejoker and harv, each in an environment of its own under benchmarks/.peers."""

import json
import os
import subprocess
import sys
from pathlib import Path

REQUIREMENTS = {"joker": ["thejoker==1.3.1", "arviz<1"], "harv": ["harv==0.0.1"]}


def _python(peer):
    """harv needs Python 3.12 or later: set PEER_PYTHON if this one is older."""
    if peer not in REQUIREMENTS:
        return sys.executable
    folder = Path(__file__).parents[1] / ".peers" / peer
    python = folder / "bin/python"
    ready = folder / "ready"
    if not ready.exists():
        base = os.environ.get("PEER_PYTHON", sys.executable)
        subprocess.run([base, "-m", "venv", "--clear", folder], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", *REQUIREMENTS[peer]], check=True
        )
        ready.touch()
    return python


def ask(peer, *arguments):
    """A peer's answer, and the seconds that its whole process took."""
    from benchmarks.timing import run

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    module = f"benchmarks.peers.with_{peer}"
    text, seconds = run("-m", module, *arguments, python=_python(peer), env=environment)
    return json.loads(text.splitlines()[-1]), seconds
