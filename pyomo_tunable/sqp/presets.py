"""The two presets, as lists of safeguards."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from pyomo_tunable.sqp.safeguards import (
    admission,
    anticipation,
    barrier_phase,
    calibration,
    creeping,
    decrease_check,
    dependent_rows,
    early_confirmation,
    elastic,
    extrapolation,
    failure_edges,
    far_start,
    first_order_correction,
    funnel,
    further_credit,
    inner_tolerance,
    interpolation,
    noise_margin,
    perseverance,
    pieces,
    resizing,
    restart,
    secant_correction,
    second_order_correction,
    violation_peak,
    weighted_merit,
    whole_residual,
)

Rules = TypeVar("Rules")


class Safeguard(NamedTuple):
    """A function, or a class of callables, and the field of some rules that it fills."""

    place: str
    part: Any

    @property
    def name(self) -> str:
        """That of its file."""
        return self.part.__module__.rpartition(".")[2]


PRESETS: dict[str, Sequence[Safeguard]] = {
    "paper": (),
    "default": (
        # In each SQP iteration: StepRules.
        Safeguard("adjustments", dependent_rows.without_dependent_rows),
        Safeguard("adjustments", noise_margin.clear_of_noise),
        Safeguard("pieces", pieces.Pieces),
        Safeguard("cuts", failure_edges.cuts),
        Safeguard("restore", elastic.restore),
        Safeguard("reweigh", weighted_merit.reweigh),
        Safeguard("first_arc", second_order_correction.first_arc),
        Safeguard("bend", second_order_correction.bend),
        # Around a standstill, in this order: Remedies.
        Safeguard("phase", barrier_phase.phase),
        Safeguard("watchers", funnel.Funnel),
        Safeguard("watchers", far_start.FarStart),
        Safeguard("watchers", extrapolation.Extrapolation),
        Safeguard("examinations", failure_edges.crossing),
        Safeguard("examinations", resizing.Resizing),
        Safeguard("recoveries", violation_peak.ViolationPeak),
        Safeguard("recoveries", restart.Restart),
        # In the tunable algorithm: ModelRules.
        Safeguard("interpolates", interpolation.fitted_boxes),
        Safeguard("match", first_order_correction.match),
        Safeguard("secants", secant_correction.secants),
        Safeguard("constraint_lag", whole_residual.constraint_lag),
        Safeguard("further_credit", further_credit.further_credit),
        Safeguard("admit", admission.Admission),
        Safeguard("perseveres", perseverance.perseveres),
        Safeguard("is_creeping", creeping.is_creeping),
        Safeguard("inner_tolerance", inner_tolerance.inner_tolerance),
        Safeguard("confirm_early", early_confirmation.confirm_early),
        Safeguard("anticipate", anticipation.anticipate),
        Safeguard("calibrate", calibration.calibrate),
        Safeguard("rejects", decrease_check.DecreaseCheck),
    ),
}


def rules_of(kind: type[Rules], preset: str) -> Rules:
    """The rules of this kind for one solve, with the preset's safeguards in their places."""
    rules: Any = kind()
    for place, part in PRESETS[preset]:
        if hasattr(rules, place):
            made, held = part() if isinstance(part, type) else part, getattr(rules, place)
            rules = dataclasses.replace(rules, **{place: made if callable(held) else (*held, made)})
    return rules
