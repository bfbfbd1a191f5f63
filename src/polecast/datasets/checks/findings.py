"""What an audit finds."""

from dataclasses import asdict, dataclass, field
from typing import Any

_EXAMPLES = 5


@dataclass
class Finding:
    kind: str  # stable, for scripts
    message: str
    is_fault: bool = True
    count: int = 0
    examples: list[str] = field(default_factory=list)


class Findings:
    """Like findings are counted together, with their first few examples."""

    def __init__(self) -> None:
        self.all: dict[tuple[str, str], Finding] = {}

    def add(
        self, kind: str, message: str, example: object, *, is_fault: bool = True, count: int = 1
    ) -> None:
        finding = self.all.setdefault((kind, message), Finding(kind, message, is_fault))
        finding.count += count
        if len(finding.examples) < _EXAMPLES:
            finding.examples.append(str(example))

    def extend(self, later: "Findings") -> None:
        """Take in other findings, as if each had been added here."""
        for key, new in later.all.items():
            finding = self.all.setdefault(key, Finding(new.kind, new.message, new.is_fault))
            finding.count += new.count
            finding.examples += new.examples[: _EXAMPLES - len(finding.examples)]


@dataclass(frozen=True)
class Audit:
    """The result of `check`.

    Attributes:
        findings: The faults, followed by the notes. Each has a `kind`, a `message`, `is_fault`, a
            `count` and a few `examples`.
        statistics: The frame, class, size and range statistics, by the dataset's name.
    """

    findings: list[Finding]
    statistics: dict[str, Any]

    @property
    def faults(self) -> list[Finding]:
        """The findings that are faults and not only notes."""
        return [finding for finding in self.findings if finding.is_fault]

    def to_data(self) -> dict[str, Any]:
        """Convert the audit to plain data for JSON.

        Returns:
            A dictionary with the keys `ok`, `findings` and `statistics`.
        """
        return {"ok": not self.faults, **asdict(self)}
