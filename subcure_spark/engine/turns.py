"""Run ordinary functions as coroutines: each has a thread, and pauses whenever it asks for something."""

import functools
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, Generic, TypeVar

R = TypeVar("R")


class Abandoned(BaseException):
    """Ends a paused function. It is no `Exception`, so that no handler inside the function takes it."""


class Coroutine(Generic[R]):
    """`request` is what the function waits for. Once that is None, it has ended with its `outcome`.

    That is the value that it returned, or the exception that it raised.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        self.request: R | None = None
        self.outcome: Any = None
        self._replies: SimpleQueue[Any] = SimpleQueue()
        self._pauses: SimpleQueue[None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=[function], daemon=True)
        self._thread.start()

    def _run(self, function: Callable[[], Any]) -> None:
        try:
            self._reply()
            self.outcome = function()
        except BaseException as error:
            self.outcome = error
        self._pauses.put(None)

    def _reply(self) -> Any:
        if isinstance(reply := self._replies.get(), BaseException):
            raise reply
        return reply

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def ask(self, request: R) -> Any:
        """For the function itself. A reply that is an exception is raised."""
        self.request = request
        self._pauses.put(None)
        return self._reply()

    def resume(self, reply: object = None) -> None:
        """Start or continue the function, and wait until it pauses or ends."""
        self.request = None
        self._replies.put(reply)
        self._pauses.get()

    def abandon(self) -> None:
        """The function ends at its next pause."""
        self._replies.put(Abandoned())


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """It may pause for a shared pass. Before Python 3.12, that of functools holds one lock for all instances."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value
