"""How a run tells its caller what it is doing."""

import logging


class Observer:
    """Logs each finished stage. Calls come on the driver, and may raise to stop the run."""

    def started(self, stage: str) -> None:
        pass

    def advanced(self, step: str, done: int, total: int) -> None:
        """`total` is 0 while it is not known."""

    def finished(self, stage: str, seconds: float, reused: bool) -> None:
        outcome = "reused" if reused else f"done in {seconds:.1f} s"
        logging.getLogger("cellsne").info(f"{stage}: {outcome}")
