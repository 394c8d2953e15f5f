"""Counts constraints as one if they are dependent within the errors of their slopes.

Otherwise those errors close a direction that is free, and the search ends at a false vertex.
"""

import copy

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, dense, largest
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.sqp.accuracy.fitted import Interpolant
from pyomo_tunable.sqp.optimality import constraint_noise
from pyomo_tunable.sqp.step.subproblem import Linearization

# A row is told from the others if it differs by this many standard deviations of their errors.
SURE = 3.0
# Far from being met, rows that differ by this share of their terms count as independent.
DISTINCT = 0.1
# A mix of many rows excuses no more than this many. Without that, CUTEst's ORTHREGA loses half of
# its equations.
MOST_MIXED = 3.0
# Given slopes are right to this share of their terms.
SLOPE_ROUND_OFF = 1e-12
# Differences are off by about this multiple of their step, or of its square if they are central.
TRUNCATION = 30.0


def without_dependent_rows(linear: Linearization) -> Linearization:
    """Frees each row that the equalities before it imply, in its slopes and in its value."""
    point, size = linear.point, linear.size
    by_output = point.derivatives.constraints_by_output
    if not (point.model.is_small and by_output.size and linear.is_equality[size:].any()):
        return linear
    by_output, movable = dense(by_output), linear.sizes * ~linear.is_equality[:size]
    outputs = point.derivatives.chain[size:] * movable
    rows = point.derivatives.jacobian * movable
    terms = np.abs(rows - by_output @ outputs) + np.abs(by_output) @ np.abs(outputs)
    terms = np.linalg.norm(terms, axis=1)
    # The change that takes each row to its nearer limit, and how far that is.
    lower, upper = (
        limit[size:] / linear.row_scale[size:] for limit in (linear.lower, linear.upper)
    )
    gaps = np.where(np.abs(lower) < np.abs(upper), lower, upper)
    is_equality, noise = linear.is_equality[size:], constraint_noise(point)
    noise = noise + 100 * EPSILON * (terms + np.abs(point.constraints))
    order = sorted(range(gaps.size), key=lambda i: (not is_equality[i], by_output[i].any()))

    basis, mixes, distance = np.zeros((0, size)), np.zeros((0, gaps.size)), 0.0
    is_dependent = np.zeros(gaps.size, dtype=bool)
    for i in (i for i in order if np.isfinite(gaps[i])):
        if distance > 1 and not is_equality[i]:
            break  # equalities that are out of reach imply nothing, and a step need not meet them
        # What is new in the row, and the mix of rows that leaves just that.
        shares = basis @ rows[i]
        rest, mix = rows[i] - shares @ basis, np.eye(1, gaps.size, i)[0] - shares @ mixes
        length, weight = float(np.linalg.norm(rest)), np.abs(mix) @ terms
        is_close = length <= DISTINCT * terms[i] or distance <= DISTINCT**3
        if (is_close or length <= np.abs(mix) @ noise) and by_output[mix != 0].any():
            # Rows that agree only where they are met differ in proportion to the distance.
            # Beyond one size that tells nothing, as sizes that are too small look the same.
            share = min(distance, DISTINCT) if distance <= 1 else 0.0
            error = SLOPE_ROUND_OFF * weight + share * min(weight, MOST_MIXED * terms[i])
            error += np.abs(mix) @ noise
            algebraic = basis[~(mixes @ by_output).any(axis=1)]
            error += SURE * _slope_error(linear, mix @ by_output, algebraic)
            slack = error * distance + np.abs(mix) @ noise
            is_dependent[i] = length <= error and abs(mix @ gaps) <= slack
        if is_equality[i] and not is_dependent[i] and length > SLOPE_ROUND_OFF * weight:
            basis, mixes = np.vstack([basis, rest / length]), np.vstack([mixes, mix / length])
            distance = float(np.linalg.norm(mixes @ np.nan_to_num(gaps, posinf=0, neginf=0)))
    if not is_dependent.any():
        return linear
    freed, which = copy.copy(linear), np.append(np.zeros(size, dtype=bool), is_dependent)
    freed.lower = np.where(which, -np.inf, linear.lower)
    freed.upper = np.where(which, np.inf, linear.upper)
    freed.is_equality = linear.is_equality & ~which
    return freed


def _slope_error(linear: Linearization, weights: Array, held: Array) -> float:
    """The length of the error in the scaled slopes of the outputs' weighted sum.

    A fit's error across the ``held`` rows of the algebra does not count, as no step goes there.
    """
    point = linear.point
    slopes = point.derivatives.chain[linear.size :] * linear.sizes
    errors = np.zeros(point.outputs.size)
    for source, rows in zip(point.model.sources, point.model.rows, strict=True):
        if isinstance(source, Interpolant) and weights[rows].any():
            places = source.box.block.inputs[source.free]
            root = np.zeros((linear.size, places.size))
            stretch = linear.sizes[places] / source.sizes
            np.add.at(root, places, source.fit.slope_root(weights[rows]) * stretch[:, None])
            errors[rows.start] = np.linalg.norm(root - held.T @ (held @ root))
        elif isinstance(source, BlackBox) and source.block.jacobian is None:
            scheme, value = source.differences, point.outputs[rows]
            step = largest(scheme.steps(point.x[source.block.inputs]) / source.sizes) or 1.0
            truncation = step ** (1 + scheme.central) * np.linalg.norm(slopes[rows], axis=1)
            errors[rows] = weights[rows] * (
                TRUNCATION * truncation + (source.noise(value) + EPSILON * abs(value)) / step
            )
    return float(np.linalg.norm(errors))
