"""What policies would be paid if they lapsed today."""

import numpy as np

from backtest.liability.contracts import Contract
from market_data.base.arrays import Floats


def surrender_values(contract: Contract, account: Floats, base: Floats) -> Floats:
    """Each account less its surrender charge, or plus its bonus."""
    date = contract.dates()[0]
    charge = contract.charge_at(date.policy_year, account / base)
    if type(contract).on_date is not Contract.on_date:
        # What a rider's own rules add to the schedule shows only in the coming date's outcome.
        outcome = contract.on_date(date, account, base)
        charged = outcome.surrender_charge / (base * outcome.positive_moneyness)
        added = charged - contract.charge_at(date.policy_year, outcome.moneyness)
        charge = charge + np.where(outcome.moneyness > 0, added, 0.0)
    return account * (1 - charge)
