"""Calls in another Python process, for work that holds Python's lock and that nothing waits for at once.

A pool of `concurrent.futures` would import the user's script again in its process, and so run a script without a
`__main__` guard twice. It also cannot stop a call that is no longer needed.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# Python puts the working folder on the path, where a user's file could stand in for a module.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[1:]
import gc, os, pickle
gc.disable()
result = None
while sys.stdin.buffer.peek(1):
    result = pickle.load(sys.stdin.buffer)()
sys.stdout.buffer.write(pickle.dumps(result))
sys.stdout.flush()
os._exit(0)
"""


class HelperProcess:
    """A process that makes the calls that it is sent, in order.

    If it fails or is not `wanted`, `result` makes the last call here.
    """

    def __init__(self, wanted: bool = True) -> None:
        self._last: Callable[[], Any] = lambda: None
        self._process: subprocess.Popen[bytes] | None = None
        command, pipe = [sys.executable or "", "-c", _PROGRAM, *sys.path], subprocess.PIPE
        if wanted:
            with suppress(OSError):
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def send(self, call: Callable[[], Any], is_last: bool = False) -> None:
        self._last = call
        with suppress(OSError):
            if self._process and self._process.stdin:
                self._process.stdin.write(pickle.dumps(call))
                self._process.stdin.flush()
                if is_last:
                    self._process.stdin.close()

    def result(self) -> Any:
        """Give the result of the call that was sent as the last."""
        if self._process and self._process.stdout:
            output = self._process.stdout.read()
            with suppress(pickle.UnpicklingError, EOFError):
                if self._process.wait() == 0:
                    return pickle.loads(output)
        return self._last()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:  # which closes the pipes, and waits
                pass
