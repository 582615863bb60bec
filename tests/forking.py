"""Running the command in a forked process that has already imported its libraries.

Those imports take most of a short command's time. A test that sets the environment, or that names another program,
still starts a new interpreter.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_MAIN = "from avism_cli.cli import main; main(prog_name='avism')"
_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["preloaded"])
# The server is a new interpreter, and finds that module only through the environment.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)]))


def forked(arguments, cwd, timeout, program=_MAIN):
    """Run a Python program as subprocess.run would, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _SERVER.Process(
            target=_command, args=(arguments, cwd or Path.cwd(), dict(os.environ), outputs, program)
        )
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))


def _command(arguments, cwd, environment, outputs, program):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.stdout, sys.stderr = (
        os.fdopen(1, "w", closefd=False),
        os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False),
    )
    sys.argv = ["avism", *arguments]
    exec(program, {"__name__": "__main__"})
