"""The outcome of an audit, as data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Final

from mxref.audit import render
from mxref.config.config import Config
from mxref.errors import MxrefError
from mxref.storage.reading import PathName
from mxref.storage.writing import write_text

REPORT_VERSION: Final = 1
_WRITERS: Final = {
    ".md": render.markdown,
    ".markdown": render.markdown,
    ".html": render.html,
    ".htm": render.html,
    ".json": render.json_text,
    ".txt": render.text,
}


@dataclass(frozen=True)
class Counterexample:
    """One case with both answers, in words and as lines of the line protocol.

    `target_line` is None if the target gave no codes.
    """

    suite: str
    input: str
    exact: str
    target: str
    input_line: str
    exact_line: str | None
    target_line: str | None
    reproducer: str
    language: str


@dataclass(frozen=True)
class Finding:
    """One cause of differences. `counts` has the number of its cases in each suite.

    `catalogue` names the entry of the fault catalogue that reproduces it, if one does.
    """

    cause: str
    is_fault: bool
    title: str
    reason: str
    counts: Mapping[str, int]
    example: Counterexample | None
    catalogue: str | None = None

    @property
    def count(self) -> int:
        return sum(self.counts.values())


@dataclass(frozen=True)
class Section:
    """One suite: what the target states, and what else it was found to follow."""

    name: str
    operation: str
    options: Mapping[str, Any]
    config: Config
    stated: Mapping[str, Any]
    follows: Mapping[str, Any]
    cases: int
    faulty_cases: int
    note: str | None = None


@dataclass(frozen=True, repr=False)
class Report:
    """What `audit` found. ``str(report)`` is what the command prints."""

    target: str
    target_version: str | None
    sections: tuple[Section, ...]
    faults: tuple[Finding, ...]
    permitted: tuple[Finding, ...]
    shard: Mapping[str, Any] | None = None

    @property
    def ok(self) -> bool:
        """True if there is no fault. Permitted differences do not count."""
        return not self.faults

    @property
    def cases(self) -> int:
        return sum(section.cases for section in self.sections)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        data = {
            "version": REPORT_VERSION,
            "target": self.target,
            "target_version": self.target_version,
            "ok": self.ok,
            "cases": self.cases,
            "suites": [vars(s) | {"config": s.config.to_dict()} for s in self.sections],
            "faults": [_finding_data(finding) for finding in self.faults],
            "permitted": [_finding_data(finding) for finding in self.permitted],
        }
        return data | ({"shard": self.shard} if self.shard else {})

    def save(self, path: PathName, force: bool = False) -> None:
        """Write the report as Markdown, HTML, JSON or text, going by the suffix of `path`."""
        write_text(path, _WRITERS[checked_suffix(path)](self) + "\n", force)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return render.text(self)

    def __repr__(self) -> str:
        return f"<audit of {self.target}: {render.verdict(self)}>"


def checked_suffix(path: PathName) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise MxrefError(f"the name of a report must end in .md, .html, .json or .txt, not {path}")
    return suffix


def _finding_data(finding: Finding) -> dict[str, Any]:
    return {"cause": finding.cause, "count": finding.count} | asdict(finding)
