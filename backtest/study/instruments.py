"""The study's `[instruments]`: built-in kinds, or the user's own."""

from typing import Annotated, Any

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    StringConstraints,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from backtest.base.user_code import USER_FAULTS, UserCode, describe, label, names_code
from backtest.study.messages import validated
from market_data.base.settings import IN_FULL
from market_data.instruments.derivative import Derivative
from market_data.instruments.terms import AnyTerms, DerivativeTerms


class OwnTerms(DerivativeTerms):
    """An instrument from the user's file. Its cost and margin are shares of the index."""

    paid_by = "premium"

    type: Annotated[Any, PlainValidator(lambda code: code), PlainSerializer(label, when_used="json")]
    params: dict[str, Any] = Field(default_factory=dict)

    def derivative(self) -> Derivative:
        maker = self.type.load() if isinstance(self.type, UserCode) else self.type
        if not (isinstance(maker, type) and issubclass(maker, Derivative)):
            raise ValueError(
                f"{label(self.type)} is not an instrument. Derive it from market_data.Derivative"
            )
        try:
            return maker(**self.params)
        except USER_FAULTS as error:
            raise ValueError(f"it could not be set up: {describe(error)}. Check its params") from error


def _terms(given: Any, built_in: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    kind = given.get("type") if isinstance(given, dict) else None
    if names_code(kind):
        kind = UserCode.read(str(kind), info)
    if isinstance(kind, UserCode | type):
        given = validated(OwnTerms, given | {"type": kind}, info)
        given.derivative()
    return given if isinstance(given, OwnTerms) else built_in(given)


Instruments = dict[
    Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,39}$")],
    Annotated[AnyTerms, WrapValidator(_terms), IN_FULL],
]
