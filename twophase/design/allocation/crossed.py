"""Both phases at once, when phase two's strata cross phase one's.

A phase-two stratum j joins classes from several phase-one strata h. It is expected to hold
M = sum(fraction * m_h) units, of unequal weights. Drawing n of them adds a variance of

    (1/n - 1/M) (M sum(Q_hj / m_h) - T_j²)

where T_j is its total of the phase-two variable and Q_hj is N_h times a class's sum of squares.
That is not convex. So phase one is a local optimum, phase two is solved for it in whole units, and
the lower bound is that of sampling each class by itself, which can do no worse.
"""

import numpy as np
import scipy
from scipy import sparse

from twophase.arrays import Floats, Integers
from twophase.design.allocation.joint import JointAllocation, JointProblem, check_classes
from twophase.design.allocation.programme import TIE
from twophase.design.allocation.sizes import Allocation, Problem, least_cost
from twophase.errors import InputError

MOST_STRATA = 300  # of both phases together: the optimiser is dense


def least_crossed_cost(
    problem: JointProblem,
    stratum: Integers,
    totals: Floats,
    *,
    min_n: int | Integers = 2,
    response: float | Floats = 1.0,
) -> JointAllocation:
    """Whole sizes of phase one's strata and of phase two's that meet every target.

    stratum: per class of `problem`, its phase-two stratum. The classes' own bounds are not used.
    totals: targets by classes, the population total of the variable that phase two estimates.
    min_n, response: per phase-two stratum, the least size and the share expected to answer.
    """
    check_classes(problem)
    if len(problem.one.cost) + stratum.max() >= MOST_STRATA:
        raise InputError(
            f"strata that cross can be planned together only up to {MOST_STRATA} in all.",
            remedy="Use fewer strata, or fix the sizes of phase one.",
        )
    design = _Crossed(problem, stratum, totals, min_n, response)
    largest = design.phase_two(problem.one.upper)  # refuses what is out of reach
    first, prices = design.local_optimum()
    options = [(problem.one.upper, largest)]
    for growth in (0, *2.0 ** np.arange(-10, 8)):
        grown = first * (1 + growth)
        for whole in (np.round(grown), np.ceil(grown)):
            sizes = np.clip(whole, problem.one.lower, problem.one.upper).astype(np.int64)
            if (design.found(sizes) >= design.lower).all():
                try:
                    options.append((sizes, design.phase_two(sizes)))
                except InputError:
                    continue  # too small a phase one; a larger one follows
        if len(options) > 8:
            break
    costs = [float(problem.one.cost @ sizes) + second.cost for sizes, second in options]
    sizes, second = options[int(np.argmin(costs))]
    pull = prices * (1 - problem.base / design.limits)
    shares = pull / pull.sum() if pull.any() else second.shares
    bound = min(design.lower_bound(prices), min(costs))
    return JointAllocation(sizes, second.sizes, min(costs), bound, second.cvs, shares)


class _Crossed:
    """The problem in dense arrays, with variances in units of those allowed."""

    def __init__(
        self,
        problem: JointProblem,
        stratum: Integers,
        totals: Floats,
        min_n: int | Integers,
        response: float | Floats,
    ) -> None:
        self.problem, self.stratum, self.response = problem, stratum, response
        self.limits = (problem.cvs * problem.estimates) ** 2
        self.in_one = np.eye(len(problem.one.cost))[problem.parent]
        self.in_two = np.eye(stratum.max() + 1)[stratum]
        limits = self.limits[:, None]
        self.direct = problem.direct_terms().toarray() / limits
        self.within = problem.two.terms.toarray() / limits
        self.squares = (self.within + totals**2 / limits) / problem.fraction
        self.totals_squared = (totals @ self.in_two) ** 2 / limits
        self.lower = np.minimum(min_n, self.found(problem.one.upper))
        if (self.lower < 1).any():
            raise InputError(
                "even the largest phase one is expected to find no unit in it.",
                place=f"phase-two stratum {np.argmin(self.lower) + 1}",
                remedy="Merge it with another stratum.",
            )

    def in_classes(self, first: Integers | Floats) -> Floats:
        return np.asarray(self.problem.fraction * first[self.problem.parent])

    def found(self, first: Integers) -> Integers:
        return np.asarray(np.floor(self.in_classes(first) @ self.in_two * (1 + TIE)), np.int64)

    def spread(self, first: Integers | Floats) -> Floats:
        """Targets by phase-two strata: the weighted values' sum of squares about their mean."""
        raw = self.squares / first[self.problem.parent] @ self.in_two
        centred = raw - self.totals_squared / (self.in_classes(first) @ self.in_two)
        return np.asarray(np.maximum(centred, 0))

    def phase_two(self, first: Integers) -> Allocation:
        problem, held, spread = self.problem, self.in_classes(first), self.spread(first)
        expected = held @ self.in_two
        given = Problem(
            self.lower,
            self.found(first),
            held * problem.two.cost @ self.in_two / expected,
            sparse.csr_array(spread * expected / self.response * self.limits[:, None]),
            problem.base + self.limits * (self.direct @ (1 / first) - spread.sum(axis=1)),
            problem.estimates,
            problem.cvs,
            problem.names,
        )
        return least_cost(given)

    def local_optimum(self) -> tuple[Floats, Floats]:
        """Fractional sizes of phase one, and the targets' prices.

        The variables are the logs of those sizes and of phase two's sampling fractions.
        """
        problem, one, strata = self.problem, self.problem.one, len(self.problem.one.cost)
        allowed = np.maximum(1 - problem.base / self.limits, TIE)

        def cost(logs: Floats) -> tuple[float, Floats]:
            first, taken = np.split(np.exp(logs), [strata])
            second = problem.two.cost * self.in_classes(first) * taken[self.stratum]
            total = float(one.cost @ first + second.sum())
            slopes = np.append(one.cost * first + second @ self.in_one, second @ self.in_two)
            return float(np.log(total)), slopes / total

        def limits(logs: Floats) -> tuple[Floats, Floats]:
            """What must not be negative, and its slopes."""
            first, taken = np.split(np.exp(logs), [strata])
            held, spread = self.in_classes(first), self.spread(first)
            answered = taken * self.response
            left_out = 1 / answered - 1
            expected = held @ self.in_two
            variances = self.direct @ (1 / first) + spread @ left_out + 1e-100
            centring = (self.totals_squared / expected**2)[:, self.stratum] * held
            falls = (self.squares / first[problem.parent] - centring) * left_out[self.stratum]
            slopes = np.hstack([self.direct / first + falls @ self.in_one, spread / answered])
            parts = (self.in_two * held[:, None]).T @ self.in_one / expected[:, None]
            return (
                np.log(np.append(allowed / variances, taken * expected / self.lower)),
                np.vstack([slopes / variances[:, None], np.hstack([parts, np.eye(len(taken))])]),
            )

        low = np.log(np.append(one.lower, self.lower / (self.found(one.upper) + 1)))
        high = np.log(np.append(one.upper, np.ones(len(self.lower))))
        # With every variable fixed the optimiser gives no multipliers, so none is quite fixed.
        result = scipy.optimize.minimize(
            cost,
            (low + 3 * high) / 4,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(low - 1e-12, high),
            constraints={
                "type": "ineq",
                "fun": lambda x: limits(x)[0],
                "jac": lambda x: limits(x)[1],
            },
            options={"maxiter": 1000, "ftol": 1e-11},
        )
        prices = np.maximum(result.multipliers[: len(allowed)], 0) * np.exp(result.fun) / allowed
        return np.exp(result.x[:strata]), prices

    def lower_bound(self, prices: Floats) -> float:
        """The best priced cost of fractional sizes with each class sampled by itself."""
        problem, one = self.problem, self.problem.one
        direct, within = prices @ self.direct, prices @ self.within
        allowed = prices @ (1 - problem.base / self.limits)

        def bound(scale: float) -> float:
            wanted = np.sqrt(scale * within / problem.two.cost)

            def priced(logs: Floats) -> Floats:
                first = np.exp(logs)
                held = self.in_classes(first)
                second = np.clip(wanted, 1e-100, held)
                classes = problem.two.cost * second + scale * within * (1 / second - 1 / held)
                return np.asarray(one.cost * first + scale * direct / first + classes @ self.in_one)

            # Each stratum's priced cost is convex in 1/m, so thirds close in on its least value.
            low, high = np.log(one.lower), np.log(one.upper)
            for _ in range(80):
                left, right = (2 * low + high) / 3, (low + 2 * high) / 3
                rising = priced(left) < priced(right)
                low, high = np.where(rising, low, left), np.where(rising, right, high)
            return float(priced(low).sum() - scale * allowed)

        best = scipy.optimize.minimize_scalar(
            lambda s: -bound(s), bounds=(0, 2), options={"xatol": 1e-3}
        )
        return float(-best.fun * (1 - 1e-9))
