"""Whether a family's backend is answering, and when to try it again."""

import logging

from tokenweir.errors import BackendUnavailableError

log = logging.getLogger("tokenweir")

_FIRST_RETRY = 0.01
_EAGER_RETRY = 0.1
_IDLE_RETRY = 2.0


class Link:
    """Up, then failing (callers are kept waiting while it retries), then down (the policy applies).

    There is one per family, because on a cluster one node can fail while the others work.
    """

    def __init__(self, family: str, patience: float) -> None:
        self.error: BaseException | None = None
        self.down = False
        self.retry_at = 0.0
        """The earliest time for another try, however many callers ask."""
        self._family = family
        self._patience = patience
        self._since = 0.0
        self._delay = _FIRST_RETRY

    def failed(self, error: BaseException, sent_at: float, now: float) -> float:
        """Note a failure, and return when to try again if no caller asks sooner."""
        if self.error is None:
            self._since, self._delay = sent_at, _FIRST_RETRY
        else:
            self._delay = min(self._delay * 2, _IDLE_RETRY)
        self.error = error
        self.retry_at = now + min(self._delay, _EAGER_RETRY)
        if now - self._since >= self._patience:
            self.give_up()
        return now + self._delay if self.down else self.retry_at

    def give_up(self) -> None:
        if not self.down:
            self.down = True
            log.warning("the backend is unavailable for %r (%s)", self._family, type(self.error).__name__)

    def answered(self) -> None:
        if self.down:
            log.warning("the backend is available again for %r", self._family)
        self.error, self.down, self.retry_at = None, False, 0.0

    def unavailable(self) -> BackendUnavailableError:
        cause = self.error
        error = BackendUnavailableError(
            f"the limiter's backend is unavailable for {self._family!r}: {type(cause).__name__}: {cause}"
        )
        error.__cause__ = cause
        return error
