from types import SimpleNamespace

import numpy as np
from pytest import approx

from results.effectiveness.rules import Rules
from results.effectiveness.sample import Sample, negligible_amount


def test_a_risk_includes_what_the_shape_of_its_term_structure_did():
    results = {"hedge_from_rho": 3, "hedge_from_curve_basis": 1}
    results |= {"liability_from_rho": -5, "liability_from_curve_basis": -2}
    sample = Sample(np.arange(1), {name: np.array([[0.0, gain]]) for name, gain in results.items()})
    assert np.ravel(sample.item("rho", Rules())) == approx([4, 7])


def test_the_negligible_amount_is_a_share_of_the_benefit_base():
    run = SimpleNamespace(manifest={"opening": {"account": 50.0, "benefit_base": 200.0}})
    assert negligible_amount(run, Rules(negligible=0.001)) == approx(0.2)
