"""The handle on a sweep's process, with a program in it that needs no torch."""

import threading

from khcli.config.schema import Config
from khcli.engine.observer import Observer
from khcli.sweeps import worker

DRAWING = """
import signal, sys
for job in sys.stdin:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    print('["note", "drawing"]', flush=True)
    signal.sigwait([signal.SIGTERM])
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    print('["done"]', flush=True)
"""


def test_a_stop_after_the_last_checkpoint_ends_the_process(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "PROGRAM", DRAWING)
    handle, observer, notes = worker.Worker(), Observer(), []
    observer.note = notes.append
    job = (tmp_path, Config(), observer, lambda: bool(notes))
    thread = threading.Thread(target=handle.train, args=job, daemon=True)
    thread.start()
    thread.join(60)
    hung = thread.is_alive()
    handle.process.kill()
    assert notes == ["drawing"] and not hung
