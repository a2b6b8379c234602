"""A status line for long runs."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 2.0


class Progress:
    """Shows what a run is doing: always, never, or (None) on a terminal once it takes long."""

    def __init__(self, name: str = "", show: bool | None = False) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._name = name
        self._shown = on_terminal if show is None else show
        self._first_shown = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._line: Any = None

    def report(self, status: str) -> None:
        """Replace the text of the line."""
        if not self._shown or time.monotonic() < self._first_shown:
            return
        text = f"{self._name}: {status}"
        if self._line is None:
            from tqdm import tqdm

            self._line = tqdm(desc=text, bar_format="{desc} [{elapsed}]", leave=False, miniters=1)
        self._line.set_description_str(text, refresh=False)
        self._line.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line is not None:
            self._line.close()
