"""A user's own rider, named as "file.py:Class"."""

from dataclasses import fields
from functools import cache
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from backtest.base.user_code import USER_FAULTS, UserCode, describe, label
from backtest.liability.contracts import Amounts, Contract, ContractDate, Outcome
from market_data.base.arrays import Floats

_MONEYNESS = np.array([0.0, 0.01, 0.3, 0.7, 0.95, 1.1, 1.7, 6.0])
_STATES = np.array([[0.0], [0.1], [0.5], [1.0], [3.0]])
_AMOUNTS = [field.name for field in fields(Outcome) if field.type is Floats and field.name != "moneyness"]


@cache
def rider_class(code: UserCode) -> type[Contract]:
    """The user's class, with a `type` that names its file."""
    given = code.load()
    if not (isinstance(given, type) and issubclass(given, Contract)):
        raise ValueError(f"{code} is not a rider. Derive the class from backtest.Contract")

    class OwnRider(given):  # type: ignore[valid-type,misc]
        source: ClassVar[UserCode] = code
        type: Annotated[Any, PlainValidator(lambda _: code), PlainSerializer(label, when_used="json")] = code

        def __reduce__(self) -> tuple[Any, ...]:
            # A worker on another machine has no such module, so it builds the class from the file's text.
            return _rebuilt, (code, dict(self))

    OwnRider.__module__, OwnRider.__name__ = given.__module__, given.__name__
    return OwnRider


def _rebuilt(code: UserCode, keys: dict[str, Any]) -> Contract:
    return rider_class(code).model_construct(**keys)


def check_rules(contract: Contract) -> None:
    """One surface serves all sizes of policy, which is right only if every amount scales with them."""
    for date in contract.dates():
        unit = _amounts(contract, date, 1.0)
        for size in (1e-3, contract.benefit_base, 1e7):
            for name, amount in _amounts(contract, date, size).items():
                if not np.allclose(amount, unit[name], rtol=1e-7, atol=1e-9):
                    raise ValueError(
                        f"the {name} of {type(contract).__name__} in year {date.duration:g} does not scale "
                        "with the account and the base together. Write each fixed amount as a share of the "
                        "base"
                    )
        if (unit["benefit_base"] <= 0).any() or (unit["account"] < 0).any():
            raise ValueError(
                f"{type(contract).__name__} leaves a negative account or no base in year {date.duration:g}. "
                "Keep the account at 0 or more, and the base above 0"
            )
        if contract.has_state:
            _check_state(contract, date)


def _check_state(contract: Contract, date: ContractDate) -> None:
    """The grid's slices end at today's highest ratio of state to base, and share all but their claims."""
    name, key, ones = type(contract).__name__, contract.state_key, np.ones_like(_MONEYNESS)
    without, outcome = (
        contract.outcome(date, Amounts(_MONEYNESS.copy(), ones, state)) for state in (None, _STATES)
    )
    for amount in ("fee", "moneyness", "surrender_charge", "account", "benefit_base"):
        if not np.allclose(getattr(outcome, amount), getattr(without, amount), rtol=1e-7, atol=1e-9):
            raise ValueError(f"the {key} of {name} changes its {amount}. Let it change only the claims")
    ratio = outcome.amounts.state_ratio
    if (ratio < 0).any() or (ratio > _STATES + 1e-9).any():
        raise ValueError(
            f"the {key} of {name} turns negative or rises against the base in year {date.duration:g}, as "
            f"when the base falls. Keep their ratio from rising, or remove {key}"
        )


def _amounts(contract: Contract, date: ContractDate, base: float) -> dict[str, Floats]:
    """Per unit of base. Any rider state starts level with the base."""
    ones, has_state = np.ones_like(_MONEYNESS), contract.has_state
    before = Amounts(_MONEYNESS, ones, ones if has_state else None).scaled(base)
    try:
        outcome = contract.outcome(date, before)
        found = {name: getattr(outcome, name) / base for name in _AMOUNTS + ["rider_state"] * has_state}
        found["moneyness"] = outcome.moneyness
        if any(np.shape(each) != _MONEYNESS.shape or not np.isfinite(each).all() for each in found.values()):
            raise ValueError("an amount is not an array of finite numbers, one for each account")
    except USER_FAULTS as error:
        raise ValueError(
            f"{type(contract).__name__} failed in year {date.duration:g}: {describe(error)}. Its rules take "
            "arrays of accounts and bases"
        ) from error
    return found
