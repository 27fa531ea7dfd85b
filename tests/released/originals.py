"""The models and settings of the stored runs of formats 2 and 3. Do not edit them."""

import jax
import numpy as np
from scipy import stats

import jidad
from toys import TINY


def _answer(key, theta, design):
    gap = theta["skill"] + theta["age"] / 50 - design
    return jax.random.bernoulli(key, jax.nn.sigmoid(theta["slope"] * gap))


quiz = jidad.Model(
    prior={"skill": stats.norm(), "slope": stats.lognorm(0.3), "age": stats.uniform(20, 40)},
    simulate=_answer,
    design_space=jidad.Box(-2.0, 4.0),
    known=["age"],
)
QUIZ = {
    "horizon": 3,
    "steps": 40,
    "target": ["skill"],
    "recipe": TINY.replace(optimiser="soap", free_first=True, patient=True, hasty=True),
}

decay = jidad.BlackBox(
    prior={"rate": stats.lognorm(0.5)},
    simulate=lambda rng, theta, time: rng.normal(np.exp(-theta["rate"] * time), 0.05),
    design_space=jidad.Box(0.0, 4.0),
)
DECAY = {"horizon": 2, "steps": 40, "simulations": 400, "recipe": TINY}

CONTEST = {"horizon": 10, "steps": 300, "target": ["skill"]}  # of the quiz
