"""Measurements, and their medians, spreads and ratios."""

import statistics
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Row:
    """One workload, with a sample for each subject from each round."""

    workload: str
    reference: str | None = None  # the subject that the others are compared with
    samples: dict[str, list[float]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # cells of text, compared with nothing

    def add(self, subject: str, value: float) -> None:
        self.samples.setdefault(subject, []).append(value)

    def median(self, subject: str) -> float:
        return statistics.median(self.samples[subject])

    def spread(self, subject: str) -> float:
        """Half the distance between the quartiles, as a share of the median."""
        if len(self.samples[subject]) < 2:
            return 0.0
        low, middle, high = statistics.quantiles(self.samples[subject], method="inclusive")
        return (high - low) / 2 / middle if middle else 0.0

    def ratios(self, subject: str) -> list[float]:
        """Round by round, so that a slow spell of the host's cancels out."""
        if self.reference not in self.samples or subject in self.notes:
            return []
        pairs = zip(self.samples[subject], self.samples[self.reference], strict=True)
        return [ours / theirs for ours, theirs in pairs if theirs]

    def ratio(self, subject: str) -> float | None:
        ratios = self.ratios(subject)
        return statistics.median(ratios) if ratios else None

    def cell(self, subject: str) -> str:
        if subject in self.notes or subject not in self.samples:
            return self.notes.get(subject, "")
        median, ratio = self.median(subject), self.ratio(subject)
        text = f"{median:,.0f}" if median >= 100 or median % 1 == 0 else f"{median:.3g}"
        if len(self.samples[subject]) > 1:
            text += f" ±{self.spread(subject):.0%}"
        return text if ratio is None or subject == self.reference else f"{text} (**{ratio:.2f}**)"

    def as_json(self) -> dict[str, Any]:
        subjects = {
            subject: {
                "median": self.median(subject),
                "spread": self.spread(subject),
                "ratio": self.ratio(subject),
                "samples": samples,
            }
            for subject, samples in self.samples.items()
        }
        names = {"workload": self.workload, "reference": self.reference}
        return {**names, "subjects": subjects, "notes": self.notes}


@dataclass
class Table:
    title: str
    rows: list[Row]
    setting: str = ""  # what it was measured on

    def subjects(self) -> list[str]:
        return list(dict.fromkeys(subject for row in self.rows for subject in row.samples))

    def markdown(self) -> str:
        noted = (name for row in self.rows for name in row.notes)
        subjects = list(dict.fromkeys([*self.subjects(), *noted]))
        lines = [["", *subjects], ["---"] * (len(subjects) + 1)]
        lines += [[row.workload, *map(row.cell, subjects)] for row in self.rows]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return "\n\n".join(filter(None, [f"### {self.title}", self.setting, table]))

    def as_json(self) -> dict[str, Any]:
        rows = [row.as_json() for row in self.rows]
        return {"title": self.title, "setting": self.setting, "rows": rows}
