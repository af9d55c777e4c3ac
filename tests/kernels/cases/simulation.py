"""Calls of the kernels that simulate scenarios and losses, and measure them."""

import numpy as np

from jaxcredit.kernels import loss, risk, scenarios, shortfall, threefry, weights
from jaxcredit.kernels.lanes import cut_lanes
from jaxcredit.kernels.steps import Steps
from jaxcredit.kernels.thinning import GradedLanes, Grades
from tests.kernels.case import KEY, Case, normal, stochastic, uniform

NUMBERS = np.arange(4, dtype=np.uint32)


def losses():
    lanes = cut_lanes(np.array([20, 30]), np.full(2, 0.3))
    book, slices = loss.Obligors(lanes, uniform(50), uniform(50, seed=1)), uniform(3, loss.LGD_SLICES)
    drawn = loss.Scenarios(NUMBERS, uniform(4, 2), uniform(4))
    table = loss.LgdTable(np.array(0.1), np.array(0.2), *slices[:2])
    mixtures = loss.LgdMixtures(np.sort(uniform(2, 50, 2) * loss.MIXTURE_STEPS).astype(np.uint16), slices)
    span = np.broadcast_to([0.1, 0.9], (*lanes.cell.shape, 2))
    graded = book._replace(
        lanes=GradedLanes(*lanes, lanes.start, lanes.cell, lanes.cell, span), grades=Grades(*uniform(2, 50))
    )
    curves = drawn._replace(pd=np.broadcast_to(drawn.pd[..., None], (4, 2, 7)))
    pooled = book._replace(cell=np.repeat(np.int32([0, 1]), [20, 30]))
    names = shortfall.Names(uniform(3), node=np.int32([[0], [1], [1]]), weight=uniform(3, 1))
    every = ("scenarios", "obligors", "lgd")
    return [
        Case(loss.scenario_losses, KEY, drawn, book, table, refuses=every),
        Case(loss.scenario_losses, KEY, drawn, book, mixtures, refuses=every, label="mixtures"),
        Case(loss.scenario_losses, KEY, curves, graded, mixtures, refuses=every, label="graded"),
        Case(loss.scenario_losses, KEY, drawn, pooled, refuses=every[:2], label="pooled"),
        Case(loss.group_losses, KEY, drawn, book, table, np.arange(50) % 2, groups=2, refuses=every),
        # Its derivatives are the true ES's, and not this sample's. test_shortfall.py has them.
        Case(
            shortfall.expected_shortfall,
            KEY,
            drawn,
            names,
            level=0.5,
            held=("scenarios", "names.at_stake"),
            refuses="names.weight",
        ),
    ]


def paths():
    cells, factors, matrix = scenarios.Cells(normal(3) - 2, normal(3, 2)), normal(3, 4, 2), stochastic(3, 3)
    cycle, draw = scenarios.Cycle(uniform(2), normal(5, 2), uniform(5)), np.array([4, 0, 2, 2])
    guided = cycle._replace(guide=Steps(uniform(2, 2, 2), normal(2, 2), normal(2, 2, 2)))
    proposal = scenarios.Proposal(uniform(2), normal(2, 3, 2), normal(2, 5))
    given = (KEY, NUMBERS, cycle.weights)
    return [
        Case(scenarios.draw_shocks, *given, horizon=3, factors=2, refuses="weights"),
        *(
            Case(draws, *given, proposal, refuses=("weights", f"{name}.shares", f"{name}.log_multiples"))
            for draws, name in ((scenarios.draw_from_proposal, "proposal"), (scenarios.draw_tilted, "tilt"))
        ),
        Case(scenarios.draw_regimes, KEY, NUMBERS, uniform(4), refuses="chance"),
        Case(scenarios.factor_paths, guided, draw, factors, held="cycle.weights", any_shape="cycle.weights"),
        Case(scenarios.of_draws, scenarios.Cells(normal(5, 3), normal(5, 3, 2)), draw, any_shape="draw"),
        Case(scenarios.horizon_pd, cells, factors),
        Case(scenarios.term_structure, cells, factors),
        Case(scenarios.migrating_pd, cells, factors, matrix),
        Case(scenarios.migrating_term_structure, cells, factors, matrix),
        Case(scenarios.shifted_pd, cells, factors, normal(1, 5), stochastic(1, 3), matrix),
        Case(scenarios.next_pd, cells, cycle),
        Case(scenarios.weighted_pd, cells, normal(4, 3, 2), uniform(4)),
    ]


def cases():
    sample, ratios = np.sort(np.exp(normal(50))), 2 * uniform(50)
    return [
        *losses(),
        *paths(),
        Case(risk.tail_risk, sample, sample * ratios, level=0.9),
        Case(risk.tail_risk, sample, sample * ratios, np.array(0.9), ratios, label="weighted"),
        # The weights are a step function of the losses.
        Case(
            risk.tail_weights, sample, sample[44], np.array(0.89), held=("losses", "var"), any_shape="level"
        ),
        Case(threefry.threefry, KEY, NUMBERS, NUMBERS[::-1]),
        Case(weights.effective_size, ratios, any_shape="weights"),
        Case(weights.tail_index, sample),
    ]
