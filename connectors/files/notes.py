"""Tell the user how files are read and what is left out, without flooding the terminal."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

SHOWN_IN_FULL = 10
LINES_LISTED = 100


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(value: object) -> str:
    text = str(value)
    return f'"{printable(text[:60])}{"…" if len(text) > 60 else ""}"'


def listed(names: Iterable[str], most: int = 100) -> str:
    shown = [quoted(name) for name in names if name]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest or "none"


class Notes:
    """Passes on remarks, and the first few problems of each kind; `summarise` counts the rest."""

    def __init__(
        self,
        write: Callable[[str], None] = lambda _: None,
        progress: Callable[[str, float], None] = lambda _task, _share: None,
    ) -> None:
        self._write = write
        self.progress = progress
        self._counts: Counter[tuple[str, str]] = Counter()
        self._unshown: defaultdict[tuple[str, str], list[int]] = defaultdict(list)

    def say(self, text: str) -> None:
        self._write(printable(text))

    def problem(self, file: str, line: int | None, kind: str, text: str) -> None:
        """`kind` is a plural phrase, such as "rows skipped"."""
        self._counts[file, kind] += 1
        if self._counts[file, kind] <= SHOWN_IN_FULL:
            self.say(f"{file} line {line}: {text}" if line else f"{file}: {text}")
        elif line and len(self._unshown[file, kind]) < LINES_LISTED:
            self._unshown[file, kind].append(line)

    def skipped(self, file: str, line: int | None, cause: str) -> None:
        self.problem(file, line, "rows skipped", f"skipped: {cause.rstrip('.')}.")

    def summarise(self) -> None:
        for (file, kind), count in self._counts.items():
            if count > SHOWN_IN_FULL:
                lines = self._unshown[file, kind]
                more = " and later" if count > SHOWN_IN_FULL + len(lines) else ""
                where = f"; the others are on lines {_ranges(lines)}{more}" if lines else ""
                self.say(f"{file}: {count:,} {kind} in all{where}.")
        self._counts.clear()
        self._unshown.clear()


def _ranges(lines: list[int]) -> str:
    runs: list[list[int]] = []
    for line in sorted(lines):
        if runs and line - runs[-1][1] <= 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    return ", ".join(str(low) if low == high else f"{low}-{high}" for low, high in runs)
