"""Wrap a function, a coroutine, a generator or an async generator so that it runs in a span."""

import functools
import inspect
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from contextlib import suppress
from contextvars import Token
from typing import Any, Protocol, TypeVar, cast

from opentelemetry import context
from opentelemetry.context import Context


class Scope(Protocol):
    """The methods that a wrapper calls on a span. They are private: users hold these objects."""

    _context: Context

    def _end(self, error: BaseException | None) -> None: ...
    def _guarded(self, action: Callable[..., Any], /, *args: Any) -> Any: ...
    def _on_item(self, item: Any) -> None: ...
    def _on_result(self, result: Any) -> None: ...


Function = TypeVar("Function", bound=Callable[..., Any])
Begin = Callable[[tuple[Any, ...], dict[str, Any]], Scope]


def detach(token: Any) -> None:
    """Restore the context from before `token`, with no error if another task does this."""
    if not isinstance(token, Token):
        context.detach(token)
        return
    # A generator may be closed by another task, whose context was never changed.
    with suppress(ValueError):
        token.var.reset(token)


def wrap(function: Function, begin: Begin) -> Function:
    """Return `function` wrapped so that each call runs in the scope that `begin` starts."""
    if isinstance(function, staticmethod | classmethod):
        return cast(Function, type(function)(wrap(function.__func__, begin)))
    if inspect.isasyncgenfunction(function):
        wrapper = _async_generator(function, begin)
    elif inspect.isgeneratorfunction(function):
        wrapper = _generator(function, begin)
    elif inspect.iscoroutinefunction(function):
        wrapper = _coroutine(function, begin)
    else:
        wrapper = _plain(function, begin)
    return cast(Function, functools.wraps(function)(wrapper))


class _Step:
    """Makes a scope current while its function runs, and ends it if the function raises.

    A generator's scope is current only between a resume and a yield, so it never leaks to the
    consumer. Whatever the generator itself has attached is kept for its next step.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._context = scope._context

    def __enter__(self) -> None:
        self._token = context.attach(self._context)

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        self._context = context.get_current()
        detach(self._token)
        if error is not None:
            self._scope._end(error)

    def finish(self, result: Any) -> None:
        self._scope._guarded(self._scope._on_result, result)
        self._scope._end(None)


def _plain(function: Callable[..., Any], begin: Begin) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        step = _Step(begin(args, kwargs))
        with step:
            result = function(*args, **kwargs)
        if inspect.iscoroutine(result):  # an async function behind a plain wrapper, or an object
            return _awaited(step, result)
        step.finish(result)
        return result

    return wrapper


async def _awaited(step: _Step, coroutine: Coroutine[Any, Any, Any]) -> Any:
    with step:
        result = await coroutine
    step.finish(result)
    return result


def _coroutine(function: Callable[..., Any], begin: Begin) -> Callable[..., Any]:
    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        step = _Step(begin(args, kwargs))
        with step:
            result = await function(*args, **kwargs)
        step.finish(result)
        return result

    return wrapper


def _generator(function: Callable[..., Any], begin: Begin) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        step = _Step(scope := begin(args, kwargs))
        with step:
            inner = function(*args, **kwargs)
        resume, value = inner.send, None
        while True:
            with step:
                try:
                    item = resume(value)
                except StopIteration as stop:
                    result = stop.value
                    break
            scope._guarded(scope._on_item, item)
            try:
                resume, value = inner.send, (yield item)
            except BaseException as thrown:  # GeneratorExit too: the inner one gets to clean up
                resume, value = inner.throw, thrown
        scope._end(None)
        return result

    return wrapper


def _async_generator(function: Callable[..., Any], begin: Begin) -> Callable[..., Any]:
    async def wrapper(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        step = _Step(scope := begin(args, kwargs))
        with step:
            inner = function(*args, **kwargs)
        resume, value = inner.asend, None
        while True:
            with step:
                try:
                    item = await resume(value)
                except StopAsyncIteration:
                    break
            scope._guarded(scope._on_item, item)
            try:
                resume, value = inner.asend, (yield item)
            except BaseException as thrown:
                resume, value = inner.athrow, thrown
        scope._end(None)

    return wrapper
