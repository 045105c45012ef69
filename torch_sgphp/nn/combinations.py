"""The pairs of options that are refused, and why. Every other pair works."""

from collections.abc import Collection

GIBBS, PAPER, PARTIAL = 'inference="gibbs"', 'preset="paper"', 'pooling="partial"'
TYPES = 'pooling="types"'
# These depend on the data or on the call, so they are checked when a fit begins.
ONE_EACH, LOADER = "batch_shape=(len(data),)", "DataLoader"
NETWORK, LONG_SPELLS = "num_types over 12", "spells as long as a sequence"
_AT_ONCE = " needs all the data at once, such as collate(items)"
_NOT_PRINTED = "the preset is by definition the printed model, which has no "
_NOT_CONJUGATE = "the sweep needs conjugate conditionals, and there is none for "

REFUSED = {
    ("levels=True", PARTIAL): "each sequence has a level already, and two are not identified",
    ("levels=True", ONE_EACH): "one sequence cannot tell its level from its own baseline",
    ("levels=True", GIBBS): _NOT_CONJUGATE + "the variance of the levels",
    ("spells", GIBBS): _NOT_CONJUGATE + "the variance and the duration of the spells",
    (PARTIAL, GIBBS): _NOT_CONJUGATE + "the log-normal deviations",
    **{
        (TYPES, option): "pooled types share one model, and this option needs several"
        for option in ("links", "space=True", "levels=True", "spells", "batch_shape")
    },
    (TYPES, PAPER): _NOT_PRINTED + "types",
    ("feedback", GIBBS): _NOT_CONJUGATE + "the log-normal curves of the feedback",
    (PAPER, GIBBS): _NOT_PRINTED + "sampler",
    ("levels=True", PAPER): _NOT_PRINTED + "levels",
    ("spells", PAPER): _NOT_PRINTED + "spells",
    (PARTIAL, PAPER): _NOT_PRINTED + "pooling",
    ("feedback", PAPER): _NOT_PRINTED + "feedback",
    ("links", PAPER): _NOT_PRINTED + "mask of links",
    ("marks", PAPER): _NOT_PRINTED + "marks",
    ("space=True", PAPER): _NOT_PRINTED + "space",
    ("covariates", PAPER): _NOT_PRINTED + "covariates",
    ("holidays", PAPER): _NOT_PRINTED + "holidays",
    (LOADER, GIBBS): "the sampler" + _AT_ONCE,
    (LOADER, "batch_shape"): "sharing out the models" + _AT_ONCE,
    (LOADER, TYPES): "counting the types" + _AT_ONCE,
    (LOADER, "feedback"): "its quadrature" + _AT_ONCE,
    (LOADER, "space=True"): "the map" + _AT_ONCE,
    (LOADER, NETWORK): "screening the links" + _AT_ONCE,
    (LOADER, "steps"): "drawing the sequences" + _AT_ONCE,
    (LOADER, LONG_SPELLS): "joining the sequences" + _AT_ONCE,
}


def require_compatible(chosen: Collection[str]) -> None:
    """Refuse the first pair of `REFUSED` that is among the chosen options."""
    for (first, second), reason in REFUSED.items():
        if first in chosen and second in chosen:
            raise ValueError(f"cannot combine {first} with {second}: {reason}")
