"""Signs of life from long work. The library reports here, and a front end listens."""

from collections.abc import Callable
from contextvars import ContextVar

# Told how many jobs have just finished.
on_jobs_done: ContextVar[Callable[[int], object] | None] = ContextVar("on_jobs_done", default=None)
