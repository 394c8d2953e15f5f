"""What a check found."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pyomo_tunable.report.text import counted, encodable, html_paragraphs, html_table, paragraph

Status = Literal["passed", "warning", "failed"]
SEVERITY = {"passed": 0, "warning": 1, "failed": 2}
LABELS = {"passed": "ok", "warning": "WARNING", "failed": "FAILED"}
# A test that more outputs than this have passed is printed as one line.
LISTED_PASSES = 4


@dataclass(frozen=True)
class Finding:
    """The outcome of one test of one output.

    Attributes:
        test: ``"value"``, ``"jacobian"``, ``"hessian"``, ``"surrogate"``, ``"tolerance"``,
            ``"surrogate jacobian"``, ``"surrogate hessian"`` or ``"error bound"``.
        output: The output's name, or ``None`` for the whole block.
        status: ``"passed"``, ``"warning"`` or ``"failed"``.
        message: The evidence in words.
        inputs: The names of the inputs whose Jacobian entries were found wrong.
    """

    test: str
    output: str | None
    status: Status
    message: str
    inputs: tuple[str, ...] = ()

    @property
    def subject(self) -> str:
        """The test and the output."""
        return self.test if self.output is None else f"{self.test} of '{self.output}'"


def merged(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """For each test and output, the first of its gravest findings."""
    gravest: dict[tuple[str, str | None], Finding] = {}
    for finding in findings:
        earlier = gravest.setdefault((finding.test, finding.output), finding)
        if SEVERITY[finding.status] > SEVERITY[earlier.status]:
            gravest[finding.test, finding.output] = finding
    return tuple(gravest.values())


@dataclass(frozen=True, repr=False)
class CheckReport:
    """The findings of ``check_block``. It is true if the block passed.

    Attributes:
        block: The block's name.
        findings: One for each test and output; none after a dry run.
        simulations: The calls of ``value`` that were made.
        expected_simulations: The number announced for a sound block.
        planned_simulations: The number announced as the most. A builder's own come on top.
    """

    block: str
    findings: tuple[Finding, ...]
    simulations: int
    expected_simulations: int
    planned_simulations: int

    @property
    def failures(self) -> list[Finding]:
        """The findings that need mending."""
        return [finding for finding in self.findings if finding.status == "failed"]

    @property
    def warnings(self) -> list[Finding]:
        """The findings that may slow a solve, and the tests that could not decide."""
        return [finding for finding in self.findings if finding.status == "warning"]

    @property
    def passed(self) -> bool:
        """Whether the tests ran and none failed."""
        return bool(self.findings) and not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def _headline(self) -> str:
        if not self.findings:
            return f"Block '{self.block}' was not checked: this was a dry run."
        return (
            f"Block '{self.block}' {'passed' if self.passed else 'FAILED'}: "
            f"{counted(len(self.failures), 'failure')}, {counted(len(self.warnings), 'warning')}, "
            f"{counted(self.simulations, 'simulation')}."
        )

    def _rows(self) -> list[list[str]]:
        rows = []
        for test in dict.fromkeys(finding.test for finding in self.findings):
            shown = [finding for finding in self.findings if finding.test == test]
            passes = sum(finding.status == "passed" for finding in shown)
            if passes > LISTED_PASSES:
                rows.append([LABELS["passed"], test, f"{passes} outputs pass."])
                shown = [finding for finding in shown if finding.status != "passed"]
            rows += [[LABELS[f.status], f.subject, f.message] for f in shown]
        return rows

    def __repr__(self) -> str:
        lines = [
            label.ljust(8) + paragraph(f"{subject}: {message}", " " * 8).lstrip()
            for label, subject, message in self._rows()
        ]
        return encodable("\n".join([*lines, paragraph(self._headline())]))

    def _repr_html_(self) -> str:
        table = html_table([["result", "test", "evidence"], *self._rows()], {0, 1, 2})
        return table + html_paragraphs([self._headline()])
