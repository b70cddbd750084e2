"""A bar that counts passes over the data, or resamples, and shows the state of the fit."""

import sys
from typing import Any, Literal

from xsupcp.arguments import check_progress

# With progress="auto", work that ends sooner than this many seconds shows nothing.
DELAY = 2.0


class Progress:
    """Silent unless it is asked for, or someone is watching a terminal or a notebook."""

    def __init__(
        self, show: bool | Literal["auto"], unit: str = "pass", total: int | None = None
    ) -> None:
        check_progress(show)
        self._bar: Any = None
        self._last: float | None = None
        self._text, self._iterations = "", 0
        if show is True or (show == "auto" and _is_watched()):
            self._bar = _bar(unit, total, delay=0 if show is True else DELAY)

    def advance(self, count: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def describe(self, text: str, refresh: bool = False) -> None:
        self._text = text
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            if refresh:  # Draw now. Unlike tqdm's refresh(), this respects the delay.
                self._bar.update(0)

    def tick(self) -> None:
        """Count an iteration in memory. A search makes thousands between two passes."""
        if self._bar is not None:
            self._iterations += 1
            parts = [self._text, f"iteration {self._iterations:,}"]
            self._bar.set_postfix_str(", ".join(filter(None, parts)), refresh=False)
            self._bar.update(0)

    def report(self, log_likelihood: float) -> None:
        gain = "" if self._last is None else f", gain {log_likelihood - self._last:.3g}"
        self.describe(f"log-likelihood {log_likelihood:.10g}{gain}")
        self._last = log_likelihood

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _bar(unit: str, total: int | None, delay: float) -> Any:
    # The plain bar also works in notebooks, where tqdm.auto warns unless ipywidgets is there.
    from tqdm import tqdm

    count = "{n} [{elapsed}{postfix}]" if total is None else "{n}/{total} [{elapsed}<{remaining}]"
    return tqdm(total=total, bar_format=f"SupCP: {unit} {count}", delay=delay, miniters=0)
