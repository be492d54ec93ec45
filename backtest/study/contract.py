"""The study's `[contract]`: a built-in rider, or the user's own."""

from typing import Annotated, Any

from pydantic import ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from backtest.base.user_code import UserCode, names_code
from backtest.liability.contracts import Contract
from backtest.liability.own_rider import check_rules, rider_class
from backtest.liability.riders import RIDERS, AnyContract
from backtest.study.messages import validated
from market_data.base.settings import IN_FULL


def _contract(given: Any, built_in: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    kind = given.get("type") if isinstance(given, dict) else None
    if names_code(kind):
        kind = UserCode.read(str(kind), info)
    if isinstance(kind, UserCode):
        given = validated(rider_class(kind), given, info)
    if not isinstance(given, Contract) or type(given) in RIDERS.values():
        return built_in(given)
    check_rules(given)
    return given


StudyContract = Annotated[AnyContract, WrapValidator(_contract), IN_FULL]
