"""The times at which the errors are sampled: evenly spaced ones, and more where an error is brief."""

import numpy as np

from lightning_mfg.evaluation.accuracy.improvement import Hamiltonian
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.method.crowd.sampling import signs

# Shares of the horizon. Late times are cheap, and a steep terminal cost changes the control quickly there.
_LATE_TIMES = (0.98, 0.99)
_MISSED = 0.03  # A time is added if the others misjudge it by this share of the whole squared error.


def sampled_indices(learnt: Learnt, even: int) -> list[int]:
    """Time indices, in order: `even` evenly spaced ones, two late ones, and up to half as many more.

    Where the best control jumps in time the network is far off for a moment, which an even grid either misses
    or counts many times over. The step to the best control against v shows such moments with no simulation.
    """
    game, count = learnt.game, learnt.time_steps
    shares = (*(k / even for k in range(even)), *_LATE_TIMES)
    time_indices = sorted({min(round(share * count), count - 1) for share in shares})
    hamiltonian = Hamiltonian(learnt, learnt.t, learnt.z, signs(game, len(learnt.z), game.noise_dim))
    squares = hamiltonian.greedy_step().double().square().sum(1).nan_to_num(0, 0).cpu().numpy()
    of_rows = (learnt.t[:, 0] * (count / game.horizon)).round().long().cpu().numpy()
    seen, which, rows = np.unique(of_rows, return_inverse=True, return_counts=True)
    profile = np.interp(np.arange(count), seen, np.bincount(which, squares) / rows)
    for _ in range(even // 2):
        missed = np.abs(profile - np.interp(np.arange(count), time_indices, profile[time_indices]))
        if not missed.max() > _MISSED * profile.sum():
            break
        time_indices = sorted([*time_indices, int(missed.argmax())])
    return time_indices
