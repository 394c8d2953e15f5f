"""The checker finds planted faults, and raises no alarm over sound blocks."""

import io
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from pyomo_tunable import EvaluationError, Surrogate
from pyomo_tunable.problem import Block
from pyomo_tunable.verification import check

POINT = [0.7, -0.4]


def run(x, outputs, lower=-np.inf, upper=np.inf, options=None, **callbacks):
    """Checks a block, and that it was called within its bounds and as often as announced."""
    x, points = np.array(x, dtype=float), []
    lower, upper = np.full(x.size, lower, dtype=float), np.full(x.size, upper, dtype=float)
    if value := callbacks.get("value"):
        callbacks["value"] = lambda x: points.append(x.copy()) or value(x)
    names = [f"u{i}" for i in range(x.size)], [f"y{i}" for i in range(outputs)]
    block = Block("box", np.arange(x.size), *names, **callbacks)
    report = check(block, x, lower, upper, **options or {})
    assert len(points) == report.simulations <= report.planned_simulations
    assert all((lower <= point).all() and (point <= upper).all() for point in points)
    return report


def failed(report):
    return {(finding.test, finding.output) for finding in report.failures}


def noise(x, size):
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(size)


def value(x):
    return np.array([np.sin(x[0]) + x[0] * x[1] ** 2, np.exp(x[0] - 2 * x[1])])


def jacobian(x):
    wave = np.exp(x[0] - 2 * x[1])
    return np.array([[np.cos(x[0]) + x[1] ** 2, 2 * x[0] * x[1]], [wave, -2 * wave]])


def hessian(x, weights):
    first = np.array([[-np.sin(x[0]), 2 * x[1]], [2 * x[1], 2 * x[0]]])
    return weights[0] * first + weights[1] * np.exp(x[0] - 2 * x[1]) * np.outer([1, -2], [1, -2])


class Waves:
    """Random smooth outputs of inputs in the given units."""

    def __init__(self, seed, inputs, outputs, spread=0):
        random = np.random.default_rng(seed)
        self.units = 10.0 ** random.uniform(-spread, spread, inputs)
        self.matrix = random.normal(size=(outputs, inputs)) / np.sqrt(inputs) / self.units
        self.phase = random.uniform(0, 6, outputs)
        self.height = 10.0 ** random.uniform(-spread, spread, outputs)
        self.x = random.uniform(0.5, 2, inputs) * self.units

    def value(self, x):
        return self.height * np.sin(self.matrix @ x + self.phase)

    def jacobian(self, x):
        return (self.height * np.cos(self.matrix @ x + self.phase))[:, None] * self.matrix

    def hessian(self, x, weights):
        return -(self.matrix.T * weights * self.value(x)) @ self.matrix


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
def test_a_sound_block_passes_with_the_announced_simulations(form):
    report = run(POINT, 2, value=value, jacobian=jacobian, hessian=lambda x, w: form(hessian(x, w)))
    assert report and not report.warnings
    assert report.simulations == report.expected_simulations
    assert {finding.test for finding in report.findings} == {"jacobian", "hessian"}


def test_the_wrong_entry_of_a_gradient_is_named():
    def energy(u):
        return (u[0] ** 2 + 100 * u[1] ** 2) / 2

    assert run([1, 1], 1, value=energy, jacobian=lambda u: (1, 100))
    (failure,) = run([1, 1], 1, value=energy, jacobian=lambda u: (1, 1)).failures
    assert failure.inputs == ("u1",)
    assert "Entry [0, 1], for input 'u1', is 1, but differences give 100." in failure.message


@pytest.mark.parametrize(
    ("wrong", "outputs", "hint"),
    [
        (lambda x: jacobian(x) * [[1], [-1]], ["y1"], "opposite sign"),
        (lambda x: jacobian(x) - [[x[1] ** 2, 0], [0, 0]], ["y0"], "Entry [0, 0]"),
        (lambda x: jacobian(x).T, ["y0", "y1"], "transposed"),
        (lambda x: jacobian(x) * 1.001, ["y0", "y1"], "Entry"),
    ],
    ids=["sign", "missing term", "transposed", "slightly"],
)
@pytest.mark.parametrize("x", [POINT, [0, 0]])
def test_a_wrong_jacobian_fails(wrong, outputs, hint, x):
    report = run(x, 2, value=value, jacobian=wrong, hessian=hessian)
    assert not report
    assert failed(report) == {("jacobian", name) for name in outputs}
    assert hint in report.failures[0].message


def test_a_small_wrong_entry_beside_a_large_one_is_found():
    report = run([1, 1], 1, value=lambda x: 1e6 * x[0] + x[1] ** 2, jacobian=lambda x: [1e6, x[1]])
    assert report.failures[0].inputs == ("u1",)


def test_many_inputs_take_few_simulations():
    waves = Waves(0, 34, 2)
    report = run(waves.x, 2, value=waves.value, jacobian=waves.jacobian, hessian=waves.hessian)
    assert report and report.simulations <= 6
    fault = 0.1 * np.outer([0, 1], np.arange(34) == 20)
    report = run(waves.x, 2, value=waves.value, jacobian=lambda x: waves.jacobian(x) + fault)
    assert [(f.output, f.inputs) for f in report.failures] == [("y1", ("u20",))]
    assert report.simulations <= 22


DISTURBANCES = {
    "none": lambda x, y: y,
    "noise": lambda x, y: y * (1 + 1e-9 * noise(x, y.shape)),
    "loud noise": lambda x, y: y * (1 + 1e-6 * noise(x, y.shape)),
    "single precision": lambda x, y: y.astype(np.float32),
}


@pytest.mark.parametrize("disturb", DISTURBANCES.values(), ids=DISTURBANCES)
@pytest.mark.parametrize("spread", [0, 6])
def test_random_blocks_fail_just_when_they_are_wrong(disturb, spread):
    for seed in range(0, 12, 2):
        waves = Waves(seed, 1 + seed % 5, 1 + seed % 3, spread)
        bounds = [(-np.inf, np.inf), (waves.x, np.inf), (waves.x * 0.999, waves.x)][seed // 4]

        def checked(sign, waves=waves, bounds=bounds):
            return run(
                waves.x,
                waves.phase.size,
                *bounds,
                value=lambda x: disturb(x, waves.value(x)),
                jacobian=lambda x: sign * disturb(x, waves.jacobian(x)),
                hessian=waves.hessian,
            )

        assert checked(1), seed
        wrong = checked(-1)
        # Only loud noise in a narrow box can leave the test undecided, and then it says so.
        assert not wrong or (seed >= 8 and wrong.warnings), seed


@pytest.mark.parametrize(
    ("x", "function", "gradient", "second"),
    [
        ([3.0], lambda x: 2 * x + 1, lambda x: 2, lambda x: 0),
        ([3.0], lambda x: 5.0, lambda x: 0, lambda x: 0),
        ([0.0], lambda x: x**3, lambda x: 3 * x**2, lambda x: 6 * x),
        (
            [1.0],
            lambda x: (x - 1) ** 4 + 7,
            lambda x: 4 * (x - 1) ** 3,
            lambda x: 12 * (x - 1) ** 2,
        ),
        ([1e-9], lambda x: np.cos(x) - 1 + x**2, lambda x: 2 * x - np.sin(x), lambda x: 1),
        ([1.0], lambda x: 1e12 + x**2, lambda x: 2 * x, lambda x: 2),
        ([1.0], lambda x: np.round(np.exp(x), 6) + x, lambda x: np.exp(x) + 1, np.exp),
        ([1e-7], lambda x: np.log(x) if x > 0 else np.nan, lambda x: 1 / x, lambda x: -1 / x**2),
    ],
    ids=["linear", "constant", "cubic", "flat", "optimum", "offset", "rounded", "near a pole"],
)
def test_awkward_but_right_functions_pass(x, function, gradient, second):
    assert run(x, 1, value=function, jacobian=gradient, hessian=lambda x, w: w * second(x))
    assert run(x, 1, value=function, hessian=lambda x, w: w * second(x))


def test_absolute_noise_in_values_and_jacobians_is_no_fault():
    assert run(
        POINT,
        2,
        value=lambda x: value(x) + 1e-9 * noise(x, 2),
        jacobian=lambda x: jacobian(x) + 1e-9 * noise(x, (2, 2)),
        hessian=hessian,
    )


def test_a_fixed_input_is_left_alone():
    def without_second(x):
        return jacobian(x) * [1, 0]

    assert run(POINT, 2, [-1, -0.4], [1, -0.4], value=value, jacobian=without_second)


@pytest.mark.parametrize("with_jacobian", [True, False])
@pytest.mark.parametrize(
    "wrong", [lambda x, w: -hessian(x, w), lambda x, w: hessian(x, [1, 1])], ids=["sign", "weights"]
)
def test_a_wrong_hessian_fails(wrong, with_jacobian):
    report = run(POINT, 2, value=value, jacobian=jacobian if with_jacobian else None, hessian=wrong)
    assert {test for test, _ in failed(report)} == {"hessian"}


def test_gauss_newton_is_approximate_unless_it_should_be_exact():
    least_squares = {
        "value": lambda x: value(x) @ value(x) / 2,
        "jacobian": lambda x: value(x) @ jacobian(x),
        "hessian": lambda x, w: w[0] * jacobian(x).T @ jacobian(x),
    }
    report = run(POINT, 1, **least_squares)
    assert report and "Approximate" in report.warnings[0].message
    strict = run(POINT, 1, options={"exact_hessian": True}, **least_squares)
    assert failed(strict) == {("hessian", "y0")}


def linearisation(error=lambda distance: distance**2, bias=lambda tolerance: 0, slope=1):
    def build(request):
        center, offset = request.x, bias(request.tolerance)
        return Surrogate(
            lambda x: value(center) + jacobian(center) @ (x - center) + offset,
            lambda x: slope * jacobian(center),
            lambda x: error(np.linalg.norm(x - center)) + offset,
        )

    return build


@pytest.mark.parametrize("factor", [1e-3, 1, 1e3])
@pytest.mark.parametrize("bias", [lambda tolerance: 0, lambda tolerance: tolerance / 2])
def test_a_bound_need_hold_only_up_to_a_constant(factor, bias):
    build = linearisation(lambda distance: factor * distance**2, bias)
    report = run(POINT, 2, value=value, jacobian=jacobian, surrogate=build)
    assert report and report.simulations == report.expected_simulations
    assert str(report).count("grows with order 2.0") == 4


@pytest.mark.parametrize(
    ("build", "test", "hint"),
    [
        (linearisation(lambda distance: 0.0), "error bound", "is zero where"),
        (linearisation(lambda distance: distance**3), "error bound", "falls faster"),
        (linearisation(lambda distance: np.inf if distance else 0), "error bound", "infinite"),
        (linearisation(bias=lambda tolerance: 0.01), "tolerance", "misses the tolerance"),
        (linearisation(slope=-1), "surrogate jacobian", "opposite sign"),
        (lambda request: float("nan"), "surrogate", "NaN"),
    ],
    ids=["zero", "order", "infinite", "tolerance", "jacobian", "build"],
)
def test_a_faulty_surrogate_fails(build, test, hint):
    report = run(POINT, 2, value=value, jacobian=jacobian, surrogate=build)
    assert report.failures[0].test == test and hint in report.failures[0].message


def test_a_surrogate_jacobian_that_is_right_only_at_its_center_fails():
    def build(request):
        return Surrogate(value, lambda x: jacobian(request.x), lambda x: 0.0)

    assert ("surrogate jacobian", "y0") in failed(run(POINT, 2, value=value, surrogate=build))


def test_noise_in_the_truth_is_not_blamed_on_an_exact_surrogate():
    assert run(
        POINT,
        2,
        value=lambda x: value(x) + 1e-9 * noise(x, 2),
        jacobian=jacobian,
        surrogate=lambda request: Surrogate(value, jacobian, lambda x: 0.0, hessian),
    )


def test_without_a_true_value_the_bound_is_not_vouched_for():
    report = run(POINT, 2, surrogate=linearisation())
    assert report and {finding.test for finding in report.warnings} == {"error bound"}


def test_a_failed_evaluation_is_reported_and_a_bug_is_raised():
    def diverges(x):
        raise EvaluationError("diverged")

    assert "diverged" in str(run(POINT, 2, value=diverges, jacobian=jacobian))
    assert not run(POINT, 2, value=lambda x: value(x) if x[0] == 0.7 else np.nan, jacobian=jacobian)
    with pytest.raises(TypeError):
        run(POINT, 2, value=value, jacobian=lambda: None)


def test_the_count_comes_before_the_first_simulation():
    stream, seen = io.StringIO(), []

    def watching(x):
        seen.append(stream.getvalue())
        return value(x)

    report = run(POINT, 2, options={"stream": stream}, value=watching, jacobian=jacobian)
    assert f"about {report.simulations} simulations" in seen[0]
    assert str(report) in stream.getvalue()
    dry = run(POINT, 2, options={"dry_run": True}, value=watching, jacobian=jacobian)
    assert (dry.simulations, dry.planned_simulations) == (0, report.planned_simulations)
    assert not dry.passed


@pytest.mark.parametrize("options", [{"radius": 0}, {"tolerance": -1.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="must be a positive number"):
        run(POINT, 2, options=options, value=value)
