"""Gives a new model the true value and Jacobian at its center, where they are at hand."""

from pyomo_tunable.sqp.accuracy.built import BuiltModel


def match(model: BuiltModel) -> None:
    """Costs no simulation."""
    if model.box.knows("value", model.center):
        model.anchor_value()
        if model.box.knows("jacobian", model.center):
            model.anchor()
