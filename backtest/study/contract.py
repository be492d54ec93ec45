"""The study's `[contract]`: a built-in rider, or the user's own."""

from typing import Annotated, Any

from pydantic import (
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from backtest.base.user_code import UserCode
from backtest.liability.contracts import Contract
from backtest.liability.own_rider import check_rules, rider_class
from backtest.liability.riders import RIDERS, AnyContract
from backtest.study.messages import explain


def _contract(given: Any, built_in: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    kind = given.get("type") if isinstance(given, dict) else None
    if isinstance(kind, str) and (".py" in kind or ":" in kind):
        kind = UserCode.read(kind, info)
    if isinstance(kind, UserCode):
        rider = rider_class(kind)
        try:
            given = rider.model_validate(given, context=info.context)
        except ValidationError as error:
            raise ValueError(" ".join(explain(error, rider, given))) from None
    if not isinstance(given, Contract) or type(given) in RIDERS.values():
        return built_in(given)
    check_rules(given)
    return given


StudyContract = SerializeAsAny[Annotated[AnyContract, WrapValidator(_contract)]]
