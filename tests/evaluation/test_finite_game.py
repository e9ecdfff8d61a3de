import pytest
import torch
from bare import trained
from sketch import Sketch

from lightning_mfg import finite_game
from lightning_mfg.problem.errors import InputError
from lightning_mfg.solution import Solution


def square(x):
    return x.square().sum(-1)


def following(control, **methods):
    """A solution whose control is given, so that the finite game's cost is known."""
    solved = trained(Sketch(**methods), max_steps=1, time_steps=5)
    solved.control = control
    return Solution(solved, {"cost": 1.0, "cost_stderr": 0.001})


def resting(t, z):
    return 0 * z


# The mean of N − 1 others has the variance of one over N − 1. Each case gives that variance.
SPREAD_COSTS = {
    "mean": (1.09, resting, {"terminal_cost": lambda z, p: square(z - p.mean)}),
    "expect": (1.09, resting, {"terminal_cost": lambda z, p: square(z - p.expect(lambda y: y))}),
    "at": (1, resting, {"terminal_cost": lambda z, p: square(z - p.at(0.0).mean)}),
    "at, ahead": (1.09, resting, {"running_cost": lambda t, z, u, p: square(p.at(t + 1).mean)}),
    "control_mean": (
        4,
        lambda t, z: 2 * z,
        {
            "drift": lambda t, z, u, p: 0 * u,
            "diffusion": lambda *_: 0,
            "running_cost": lambda t, z, u, p: square(u - p.control_mean),
        },
    ),
    "drift": (0.5, resting, {"drift": lambda t, z, u, p: u + p.at(0.0).mean}),
    "pairwise": (1.09, resting, {"terminal_cost": lambda z, p: square(p.pairwise(lambda x, y: x - y, z))}),
}


@pytest.mark.parametrize("name", SPREAD_COSTS)
def test_the_gap_falls_as_one_over_the_number_of_others(name):
    variance, control, methods = SPREAD_COSTS[name]
    result = finite_game(following(control, **methods), (2, 5, 32))
    for n, gap in result.gaps.items():
        exact = variance / (n - 1)
        assert gap.value == pytest.approx(exact, rel=0.2)
        assert exact > 5 * gap.stderr
        assert result.costs[n].value == 1 + gap.value


@pytest.mark.parametrize("count_self", [False, True])
def test_an_agent_meets_itself_in_a_kernel_only_when_it_counts_itself(count_self):
    def meetings(z, p):
        return p.pairwise(lambda x, y: (x == y).all(-1), z)

    gap = finite_game(following(resting, terminal_cost=meetings), [4], count_self=count_self).gaps[4]
    assert gap.value == pytest.approx(count_self / 4, abs=1e-3)


def test_an_agent_who_counts_itself_is_nearer_to_the_mean():
    gap = finite_game(following(resting, **SPREAD_COSTS["mean"][2]), [4], count_self=True).gaps[4]
    assert gap.value == pytest.approx(-1.09 / 4, rel=0.1)


def test_agents_who_ignore_each_other_have_no_gap():
    assert finite_game(following(resting), [3]).gaps[3].value == pytest.approx(0, abs=1e-6)


def test_the_result_repeats_prints_as_a_table_and_leaves_the_random_state():
    solution = Solution(trained(Sketch(**SPREAD_COSTS["mean"][2]), max_steps=1, time_steps=5))
    before = torch.get_rng_state()
    result = finite_game(solution, (8, 2))
    assert torch.equal(before, torch.get_rng_state())
    assert result == finite_game(solution, (2, 8)) != finite_game(solution, (2, 8), seed=1)
    lines = str(result).splitlines()
    assert [line.split()[0] for line in lines] == ["agents", "2", "8", "mean"]
    assert str(result.costs[8]) in lines[2]


@pytest.mark.parametrize("agents", [(), (1, 4), (2.5,), (10**6,), "many"])
def test_a_wrong_number_of_agents_is_refused(agents):
    with pytest.raises(InputError, match="agents is"):
        finite_game(following(resting), agents)
