"""A solution travels between processes."""

import copy
import pickle

import pytest
import torch
from running import launched, output
from sampler import arguments, sample, solution_of
from toys import Walk

POOL = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from running import Walk, solve
import lightning_mfg as mfg

class Own(Walk):
    pass

def solved(pull):
    solution = solve("logs", Own(pull), max_steps=3)
    return solution, solution.control(0.5, [0.1, 0.2]).tolist()

if __name__ == "__main__":
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["running"])
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        results = list(pool.map(solved, [1.0, 2.0]))
    for solution, control in results:
        assert type(solution.game) is Own and solution.control(0.5, [0.1, 0.2]).tolist() == control
        print("returned", solution.game.pull, solution.metrics["iterations"])
    assert len({solution.folder for solution, _ in results}) == 2
"""


@pytest.mark.parametrize("kind", ["plain", "double", "walls", "constrained", "planner", "common"])
def test_a_pickled_solution_answers_as_the_original(kind):
    solution = sample(kind)
    given = arguments(solution, 6)
    expected = {name: getattr(solution, name)(*given) for name in ("value", "value_gradient", "control")}
    for other in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)):
        assert type(other.game) is type(solution.game) and other.game is not solution.game
        for name, answer in expected.items():
            assert torch.equal(getattr(other, name)(*given), answer)
        costs = [(torch.manual_seed(1), each.simulate(64).cost)[1] for each in (solution, other)]
        assert torch.equal(*costs)


def test_a_game_that_holds_a_lambda_pickles_with_its_solution():
    solution = solution_of(Walk(terminal_cost=lambda z, population: 3 * z[:, 0] ** 2))
    assert pickle.loads(pickle.dumps(solution)).value(1.0, [2.0]).item() == pytest.approx(12)


def test_a_pool_of_processes_returns_solutions_of_the_scripts_own_game(tmp_path):
    (tmp_path / "pool.py").write_text(POOL)
    with launched(tmp_path, "pool.py") as process:
        printed = output(process)
    assert process.returncode == 0, printed
    assert "returned 1.0 3" in printed and "returned 2.0 3" in printed


@pytest.mark.thorough
def test_a_solution_of_a_scripts_game_reaches_a_process_that_lacks_the_script(tmp_path):
    """As joblib and dask send it, with cloudpickle."""
    write = """
import cloudpickle
from sampler import Walk, solution_of
class Own(Walk):
    def terminal_cost(self, z, population):
        return 5 * z[:, 0]
open("sent", "wb").write(cloudpickle.dumps(solution_of(Own())))
"""
    with launched(tmp_path, "-c", write) as process:
        assert not output(process)
    assert pickle.loads((tmp_path / "sent").read_bytes()).value(1.0, [2.0]).item() == pytest.approx(10)
