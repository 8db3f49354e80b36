"""A chain stays bounded where rounding spoils the prior's precision. The data are simulated."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.gibbs.chain import UNKNOWN, Tuning
from spatialzoo.inference.gibbs.latent import new_chain
from spatialzoo.inference.modes import Mode, Profile, approximation_at
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.target import Target


def tuned(model, theta):
    target = Target(composed_of(model).structure)
    mode = Mode(theta, Profile(target).fit(theta).u, np.eye(len(theta)), 0.0)
    return target, Tuning(approximation_at(target, mode), Proposal.around([mode]))


@pytest.fixture(scope="module")
def accidents():
    table = sz.examples.simulated_accidents(beta=-4)
    return tuned(
        sz.models.accidents("accident ~ 1", table, position="position"), np.log([500, 0.3])
    )


def longest_chains(target, tuning):
    for range_ in np.linspace(1.5e6, 2.1e6, 200):
        theta = np.log([range_, 0.3])
        chain = new_chain(
            target, tuning, np.random.default_rng(0), theta, UNKNOWN, np.zeros(target.rank)
        )
        if np.array_equal(chain.theta, theta):  # or else its factor failed there
            yield chain


def test_the_density_falls_as_the_intercept_and_the_field_part_ways(accidents):
    """The likelihood cannot feel that direction, so 20 sds along it should cost about 200."""
    falls = []
    for chain in longest_chains(*accidents):
        along = chain.whitening.factor.solve_lower(np.eye(1, chain.target.size)[0])
        chain._z = 20 * along / np.linalg.norm(along)
        falls.append(chain.log_density - chain._evaluate(chain.whitening).log_density)
    assert len(falls) > 50
    assert min(falls) > 100


def test_a_chain_goes_on_from_exactly_where_it_was(accidents):
    for chain in islice(longest_chains(*accidents), 5):
        chain._update_latent()
        np.testing.assert_array_equal(new_chain(*accidents, chain.rng, *chain.state).u, chain.u)


def test_a_chain_that_would_begin_where_the_density_is_zero_begins_at_the_mode(accidents):
    target, tuning = accidents
    chain = new_chain(
        *accidents, np.random.default_rng(0), np.log([1e9, 0.3]), np.zeros(target.size)
    )
    np.testing.assert_array_equal(chain.theta, tuning.proposal.modes[0].theta)
    assert np.isfinite([chain.log_density, *chain.advance()]).all()


@pytest.mark.parametrize("level", [3, 3e9])
def test_a_chains_density_is_the_models_for_counts_of_any_size(level):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.poisson(level * rng.lognormal(0, 0.3, 30)), "g": range(30)})
    model = sz.models.compose("y ~ (1 | g)", table, family="poisson")
    target, tuning = tuned(model, np.log([0.3]))
    chain = new_chain(target, tuning, rng, *tuning.proposal.modes[0][:2])
    for _ in range(20):
        chain.sweep()
        expected = chain.whitening.log_density(chain.u, chain.eta)
        assert chain.log_density == pytest.approx(expected, rel=0, abs=1e-8)
