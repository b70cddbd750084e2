"""A bar that counts passes over the data, and shows what the last one gained."""

import sys
from typing import Any, Literal

# With progress="auto", work that ends sooner than this many seconds shows nothing.
DELAY = 2.0


class Progress:
    """Silent unless it is asked for, or someone is watching a terminal or a notebook."""

    def __init__(self, show: bool | Literal["auto"]) -> None:
        self._bar: Any = None
        self._last: float | None = None
        if show is True or (show == "auto" and _is_watched()):
            self._bar = _bar(delay=0 if show is True else DELAY)

    def count_pass(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def describe(self, text: str, refresh: bool = False) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            if refresh:  # No pass may follow for a while. This way keeps to the delay.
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


def _bar(delay: float) -> Any:
    # The plain bar also works in notebooks, where tqdm.auto warns unless ipywidgets is there.
    from tqdm import tqdm

    return tqdm(bar_format="SupCP: pass {n} [{elapsed}{postfix}]", delay=delay, miniters=0)
