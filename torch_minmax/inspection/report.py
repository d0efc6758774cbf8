"""What ``check_game`` found."""

from dataclasses import dataclass, field

NO_PRODUCTS = "uses no products"


@dataclass
class GameReport:
    """Print it to read it.

    Attributes:
        agrees: whether the method's products match differences of the gradient. It is true for
            a method that uses none, and None if the differences cannot tell.
        error: their relative difference.
        float64: whether the closure could run in float64.
        parameters: the names of those whose part of a product is wrong.
        operations: hand-written backward functions that may be the cause.
        places: lines of the closure that cut a value off from the parameters, and may be the cause.
        detached: pairs ``(a, b)`` where player ``a``'s loss is cut off from player ``b``.
        no_gradient: players that are frozen, or that their own loss does not reach.
        notes: the warnings and refusals that a step would give, and limits of the check.
    """

    agrees: bool | None = True
    error: float = 0.0
    float64: bool = False
    parameters: list[str] = field(default_factory=list)
    operations: list[str] = field(default_factory=list)
    detached: list[tuple[int, int]] = field(default_factory=list)
    no_gradient: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        verdicts = {True: "agree", False: "DO NOT agree", None: "could not be compared"}
        lines = [
            f"Jacobian products and differences of the gradient {verdicts[self.agrees]} "
            f"(relative error {self.error:.1e})"
        ]
        if self.agrees and any(x.endswith(NO_PRODUCTS) for x in self.notes):
            lines = ["There are no Jacobian products to compare"]
        if self.parameters:
            lines.append(f"Parameters at fault: {', '.join(self.parameters)}")
        if self.operations:
            lines.append(f"Operations at fault: {', '.join(self.operations)}")
        if self.places:
            lines += [
                f"A loss uses values cut off from the parameters at: {', '.join(self.places)}",
                "If one is meant to be fixed, as an adaptive weight, a target or a spectral norm's "
                "power iteration is, wrap it in torch_minmax.constant()",
            ]
        elif self.parameters and not self.operations:
            lines.append("Look for .detach(), no_grad or a straight-through estimator near them")
        lines += [f"Player {a}'s loss is detached from player {b}" for a, b in self.detached]
        lines += [f"Player {player} gets no gradient" for player in self.no_gradient]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])
