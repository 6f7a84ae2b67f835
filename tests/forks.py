"""Real processes of the command that start at once: each is forked from one that has its libraries.

As a program, this file is that parent. For each line of JSON it forks, prints the child's id, waits
for it, and prints its exit status.
"""

import json
import os
import select
import signal
import subprocess
import sys
from importlib import import_module

LOADED = "khcli.runs.run", "khcli.reports.run", "khcli.methods.network.solver", "pytorch_optimizer"
LONGEST_SECONDS = 300  # after which a child counts as hung, and is ended


def start_parent():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], bufsize=0, **pipes)


class Forked:
    """The part of `subprocess.Popen` that the tests use. One runs at a time."""

    def __init__(self, parent, words, cwd, env, pipe):
        os.mkfifo(pipe)
        parent.stdin.write(json.dumps([words, str(cwd), env, str(pipe)]).encode() + b"\n")
        self.answers, self.returncode = parent.stdout, None
        self.pid = int(self.answers.readline())
        self.stdout = open(pipe)  # noqa: SIM115

    def poll(self):
        return self.wait() if select.select([self.answers], [], [], 0)[0] else self.returncode

    def wait(self):
        if self.returncode is None:
            self.returncode = int(self.answers.readline())
        return self.returncode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def communicate(self, timeout):
        output = self.stdout.read()
        self.wait()
        return output, None


def become_the_command(words, cwd, env, pipe):
    from khcli.cli.main import main

    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(pipe, os.O_WRONLY), 1)
    os.dup2(1, 2)
    sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115
    signal.alarm(LONGEST_SECONDS)
    sys.argv[1:] = words
    sys.exit(main())


if __name__ == "__main__":
    for name in LOADED:
        import_module(name)
    for line in sys.stdin:
        if not (child := os.fork()):
            become_the_command(*json.loads(line))
        print(child, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
