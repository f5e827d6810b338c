"""The progress bar of `fit`."""

from types import TracebackType

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_asi.results.convergence.estimates import Estimates


class ProgressBar:
    """The bar fills with the share of the needed iterations that the precision so far implies."""

    def __init__(self, shown: bool, precision: float | None) -> None:
        self.precision = precision
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            TextColumn("{task.fields[reached]}"),
        )
        self._bar = Progress(*columns, TimeElapsedColumn(), disable=not shown, auto_refresh=False)
        self._task = self._bar.add_task("Tuning", total=1.0, reached="")
        self._shown = shown

    def __enter__(self) -> "ProgressBar":
        if self._shown:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._shown:
            self._bar.stop()

    def tick(self) -> None:
        self._bar.refresh()

    def phase(self, name: str) -> None:
        self._bar.update(self._task, description=name)

    def reached(self, estimates: Estimates) -> None:
        worst = float(estimates.mcse.max())
        text = f"precision ±{worst:.3g}" if worst < 1e-3 else f"precision ±{worst:.3f}"
        share = 1.0
        if self.precision is not None:
            text += f" (aim ±{self.precision:g})"
            share = (self.precision / max(worst, self.precision)) ** 2
        if estimates.disagreeing.any():
            text = f"{text}, chains disagree"
            share = min(share, 0.5)
        self._bar.update(self._task, completed=share, reached=text)
