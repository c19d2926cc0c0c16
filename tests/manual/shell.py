"""A real shell, whose `diffura` and `python` are forks of this process, with its imports done."""

import json
import os
import runpy
import select
import socket
import subprocess
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import IO, NoReturn

#: Hands its arguments, folder, environment and streams over, and waits for the exit status.
_STAND_IN = """#!{python} -IS
import json, os, socket, sys
with socket.socket(socket.AF_UNIX) as line:
    line.connect({address!r})
    job = json.dumps([sys.argv, os.getcwd(), dict(os.environ)]) + "\\n"
    socket.send_fds(line, [b"."], [0, 1, 2])
    line.sendall(job.encode())
    sys.exit(int(line.recv(16)))
"""


def forked(work: Callable[[], object]) -> int:
    """The exit status of `work`, run in a process of its own."""
    sys.stdout.flush()
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    _exit_after(work)


def _exit_after(work: Callable[[], object]) -> NoReturn:
    status = 0
    try:
        work()
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except BaseException:
        traceback.print_exc()
        status = 1
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def run_diffura(arguments: list[str]) -> None:
    """The installed command, in this process."""
    sys.argv = [str(Path(sys.executable).with_name("diffura")), *arguments]
    runpy.run_path(sys.argv[0], run_name="__main__")


def run_python(arguments: list[str]) -> None:
    """`python SCRIPT`, `-m MODULE`, `-c CODE` or `-`, in this process."""
    first, *rest = arguments
    is_script = not first.startswith("-")
    sys.path.insert(0, str(Path(first).resolve().parent if is_script else Path.cwd()))
    if is_script:
        sys.argv = arguments
        runpy.run_path(first, run_name="__main__")
    elif first == "-m":
        sys.argv = rest
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        code = rest.pop(0) if first == "-c" else sys.stdin.read()
        sys.argv, sys.modules["__main__"] = [first, *rest], types.ModuleType("__main__")
        exec(code, vars(sys.modules["__main__"]))


class Shell:
    """Runs commands with bash. `programs` maps a name to what a fork does with its arguments."""

    def __init__(self, folder: Path, programs: dict[str, Callable[[list[str]], None]]):
        folder.mkdir()
        address = str(folder / "socket")
        self.programs, self.listener = programs, socket.socket(socket.AF_UNIX)
        self.listener.bind(address)
        self.listener.listen()
        for name in programs:
            (folder / name).write_text(_STAND_IN.format(python=sys.executable, address=address))
            (folder / name).chmod(0o755)
        self.path = os.pathsep.join([str(folder), os.environ["PATH"]])

    def run(self, command: str, log: IO[str]) -> int:
        bash = subprocess.Popen(
            ["bash", "-eo", "pipefail", "-c", command],
            env=os.environ | {"PATH": self.path},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        while bash.poll() is None:
            if select.select([self.listener], [], [], 0.05)[0]:
                self._serve()
        return bash.returncode

    def _serve(self) -> None:
        with self.listener.accept()[0] as line:
            streams = socket.recv_fds(line, 1, 3)[1]
            (program, *arguments), folder, environment = json.loads(line.makefile().readline())

            def job() -> None:
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
                os.chdir(folder)
                os.environ.update(environment)
                given = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
                sys.path[:0] = [str(Path(each).resolve()) for each in given]
                self.programs[Path(program).name](arguments)

            status = forked(job)
            for stream in streams:
                os.close(stream)
            line.sendall(str(status if status >= 0 else 128 - status).encode())
