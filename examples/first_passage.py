"""How likely is an oscillator under white noise to pass a displacement within four seconds?"""

import numpy as np
from scipy import signal, stats

import ebm_torch

STEPS, STEP = 200, 0.02  # s
FREQUENCY, DAMPING = 2 * np.pi, 0.05  # rad/s, and a share of critical damping
oscillator = signal.cont2discrete(([1], [1, 2 * DAMPING * FREQUENCY, FREQUENCY**2]), STEP)


def history(force):
    """The displacement at every step, (n, STEPS): each is one margin."""
    return signal.lfilter(oscillator[0][0], oscillator[1], force, axis=1)


inputs = {"force": stats.norm(np.zeros(STEPS), 10.0)}  # per unit mass, in m/s²
problem = ebm_torch.Problem(inputs, history, threshold=0.9, backend="numpy", system="any")

if __name__ == "__main__":
    print(ebm_torch.estimate(problem, budget=3000))
