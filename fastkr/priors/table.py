"""The priors, and the option that chooses among them."""

from fastkr.options import Option, Values, distinct
from fastkr.priors.base import Prior
from fastkr.priors.edges.prior import Edges
from fastkr.priors.filtered import Filtered
from fastkr.priors.smooth import Smooth

PRIORS: dict[str, type[Prior]] = {kind.name: kind for kind in (Smooth, Edges)}

_PRIOR = Option(
    "prior",
    "edges keeps boundaries sharp, and takes longer (default: smooth)",
    default=Smooth.name,
    choices=lambda: tuple(PRIORS),
)
METHOD_OPTIONS = (
    Option(
        "method",
        "fbp is filtered backprojection, or FDK for a cone (default: kr)",
        default="kr",
        choices=lambda: ("kr", "fbp"),
    ),
    *Filtered.options,
)


def prior_options() -> tuple[Option, ...]:
    return distinct([[_PRIOR], *(kind.options for kind in PRIORS.values())])


def prior_kind(values: Values) -> type[Prior]:
    """The chosen prior. An option that it would not use is refused."""
    if values.get("method") == "fbp":  # arrays have a function of their own for it
        if given := [option.name for option in prior_options() if option.is_given(values)]:
            raise ValueError(f"{given[0]} is for the method 'kr', not 'fbp'")
        Filtered.check(values)
        return Filtered
    if values.get("filter"):
        raise ValueError("filter is for the method 'fbp': 'kr' tunes itself")
    chosen = PRIORS[values["prior"]]
    for other in PRIORS.values():
        foreign = [option for option in other.options if option not in chosen.options]
        if any(option.is_given(values) for option in foreign):
            own = [option.name for option in chosen.options if option not in other.options]
            raise ValueError(
                f"{' and '.join(option.name for option in foreign)} "
                f"{'is' if len(foreign) == 1 else 'are'} for the prior {other.name!r}: "
                f"the prior {chosen.name!r} takes {' and '.join(own) or 'no such option'}"
            )
    chosen.check(values)
    return chosen
