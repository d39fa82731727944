"""Ctrl-C, and the SIGTERM with which a batch queue ends a job. Either keeps the work that is done."""

import multiprocessing
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_USUAL_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class _Listener:
    """Handles both signals for as long as a call of ours lasts."""

    def __init__(self) -> None:
        self.has_heard = False
        self.is_holding = False

    def __call__(self, number: int, frame: Any) -> None:
        is_first = not self.has_heard
        self.has_heard = True
        # A queue may send SIGTERM twice, to the job and to its group. A second Ctrl-C is meant.
        is_to_stop = not self.is_holding if is_first else number == signal.SIGINT
        if is_to_stop:
            raise KeyboardInterrupt


def _listener() -> _Listener | None:
    """Python runs handlers in the main thread alone."""
    if threading.current_thread() is not threading.main_thread():
        return None
    handlers = map(signal.getsignal, _USUAL_HANDLERS)
    return next((handler for handler in handlers if isinstance(handler, _Listener)), None)


@contextmanager
def listening() -> Iterator[None]:
    """Within it, SIGTERM is a Ctrl-C. A handler of the user's own stays in place."""
    # A pool ends its processes with SIGTERM, and would wait for ever for one that went on.
    may_listen = (
        threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process()
    )
    with ExitStack() as restoring:
        if may_listen and _listener() is None:
            listener = _Listener()
            for number, usual in _USUAL_HANDLERS.items():
                if signal.getsignal(number) == usual:
                    restoring.callback(signal.signal, number, usual)
                    signal.signal(number, listener)
        yield


def hold(is_holding: bool = True) -> None:
    """From now on a first interrupt is only noted, since all that is left is to hand over the result."""
    if listener := _listener():
        listener.is_holding = is_holding


def was_interrupted() -> bool:
    """Since the outermost `listening` began."""
    listener = _listener()
    return listener is not None and listener.has_heard
