"""The paper's recipes, and the lowering of steps and evaluators for accelerators."""

import itertools

import jax
import numpy as np
import pytest
from flax import nnx

import jidad
from jidad.analysis import contrasts, estimators
from jidad.methods.catalogue import METHODS, build_networks, choose
from jidad.methods.objectives import Objective
from jidad.methods.recipes import optimiser_for
from jidad.models.catalogue import BUILT_IN
from jidad.rollouts.scan import simulate
from toys import bump, with_random_weights

KEY = jax.random.key(0)
MODELS = {name: BUILT_IN[name]() for name in ("location-finding", "pharmacokinetic", "sir")}


def abstract(model, method="idad", bound=None, recipe="fast"):
    settings = choose(model, 3, method, bound, recipe, 0)
    problem, optimiser = jidad.check(model, 3).problem, optimiser_for(settings.recipe)
    state = jax.eval_shape(
        lambda: jidad.init(KEY, build_networks(KEY, problem.task, settings), optimiser)
    )
    return state, Objective.of(problem, settings), optimiser


def test_the_paper_has_a_recipe_for_each_model_and_method():
    for (name, model), method in itertools.product(MODELS.items(), set(METHODS) - {"greedy"}):
        unsound = {("sir", "dad"), ("sir", "variational"), ("location-finding", "equal-interval")}
        if (name, method) not in unsound:
            recipe = choose(model, 5, method, None, "paper", 0).recipe
            assert recipe.optimiser == "adam" and recipe.as_published and not recipe.slipped


def test_the_location_networks_have_the_published_sizes():
    networks = abstract(MODELS["location-finding"], recipe="paper")[0].networks

    def sizes(mlp):
        return [mlp.layers[0].in_features, *(layer.out_features for layer in mlp.layers)]

    assert (
        sizes(networks.policy.reader.encoder.embed)
        == sizes(networks.reader.encoder.embed)
        == [3, 64, 512, 64]
    )
    assert networks.reader is not networks.policy.reader
    assert sizes(networks.policy.mlp) == [64, 256, 64, 2]
    assert sizes(networks.critic.theta_mlp) == [4, 16, 64, 512, 64]
    assert sizes(networks.critic.history_mlp) == [64, 1024, 512, 512, 64]
    # Query, key, value and an MLP of two layers; three biases; and two norms.
    for block in networks.reader.encoder.blocks:
        assert sum(leaf.size for leaf in jax.tree.leaves(block)) == 5 * 64**2 + 3 * 64 + 4 * 64


def test_the_plateau_schedule_waits_as_long_as_pytorchs():
    optimiser = optimiser_for(
        choose(MODELS["pharmacokinetic"], 5, "idad", "nwj", "paper", 0).recipe
    )

    def update(state, _):
        updates, state = optimiser.update(np.float32(1), state, value=-3.0)
        return state, -updates

    rates = jax.lax.scan(update, optimiser.init(np.float32(0)), length=3000)[1]
    # The first look sets the best, and the sixth after it without progress lowers the rate.
    np.testing.assert_allclose(rates[2798:2800], [1e-4, 5e-5], rtol=1e-3)


def lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send"))
    return text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODELS["sir"], {}),
        (BUILT_IN["temporal-discounting"](), {}),
        *((bump, {"bound": bound}) for bound in ("infonce", "nwj", "slace")),
        *((bump, {"method": method}) for method in ("dad", "sg-boed", "random", "equal-interval")),
        (MODELS["pharmacokinetic"], {"recipe": "paper"}),
        (MODELS["sir"], {"recipe": "paper"}),
        (MODELS["sir"], {"recipe": "paper", "method": "minebed"}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_steps_lower_for_accelerators_with_no_call_to_the_host(model, options):
    state, objective, optimiser = abstract(model, **options)
    leaves, structure = jax.tree.flatten(state)
    text = lowers(
        lambda leaves: jax.tree.leaves(
            jidad.step(structure.unflatten(leaves), objective, optimiser, 9)
        ),
        leaves,
    )
    assert state.networks.critic is None or "HIGHEST" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "score", [contrasts.by_likelihood, contrasts.by_critic, contrasts.by_posterior]
)
@pytest.mark.parametrize("draws", [contrasts.FromPrior(), contrasts.FromPosterior()])
def test_evaluators_lower_for_accelerators(score, draws):
    how = contrasts.Contrast(jidad.check(bump, 3).problem, score, estimators.contrastive, draws)
    graph, weights = nnx.split(abstract(bump, bound="slace")[0].networks)
    leaves, structure = jax.tree.flatten(weights)

    def evaluate(leaves):
        networks = nnx.merge(graph, structure.unflatten(leaves))
        sample = simulate(KEY, bump, networks.policy, 8)
        return contrasts.contrast(KEY, how, networks.heads[0], *sample[:2], 9, None, 3).lower

    assert "stablehlo.while" in lowers(evaluate, leaves)


@pytest.mark.slow
def test_the_variational_method_lowers_for_accelerators():
    settings = choose(bump, 3, "variational", None, "fast", 0)
    problem = jidad.check(bump, 3).problem
    policy = build_networks(KEY, problem.task, settings, problem).policy
    assert "stablehlo.while" in lowers(lambda: jidad.rollout(KEY, bump, policy, 3)[1].designs)


def test_the_fast_recipe_is_sized_for_the_model():
    def sizes(dimensions):
        recipe = jidad.fast_recipe(jidad.models.location_finding(dimensions=dimensions), 10)
        return recipe.components, recipe.encoder.anchors, recipe.encoder.width

    assert [sizes(n) for n in (2, 5, 10, 20)] == [(16, 8, 32), (8, 4, 32), (4, 4, 32), (4, 4, 64)]


def test_a_long_experiment_changes_only_the_learning_rate_the_blur_and_the_clip():
    short, long = (jidad.fast_recipe(jidad.models.location_finding(), steps) for steps in (10, 60))
    assert long == short.replace(learning_rate=0.18 / 60, blur=0.15, clip=4.0)


def test_the_first_design_of_the_fast_recipe_depends_on_no_layer():
    task, settings = jidad.check(bump, 3).task, choose(bump, 3, "idad", None, "fast", 0)
    policy = with_random_weights(lambda: build_networks(KEY, task, settings)).policy
    first = policy.start(KEY)
    second = first._replace(step=first.step + 1)
    assert policy.intent(first) == policy.plan[0] and policy.intent(second) != policy.plan[1]
