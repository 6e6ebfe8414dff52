"""What a fit is asked for."""

from dataclasses import dataclass

from dtsright.families.base import Family


@dataclass(frozen=True)
class Descent:
    """The settings of TS-RIGHT's steps."""

    seed: int | None  # shuffles the rows
    step_size: float | None = None
    max_iter: int = 1000


@dataclass(frozen=True)
class Settings:
    family: Family
    descent: Descent
    sparsity: int | None = None  # None is automatic
    refit: bool = True
    drop_spoiled: bool = True
    codes: tuple[float, ...] = ()  # values of y that may stand for a missing one
    seed: int = 0  # for sampling
    robust: bool = True  # False once far responses are known to be real, so that the loss must not discount them
    for_tests: bool = False  # whether association tests will take a polygenic fit's scale and predictions

    @property
    def checks_last(self) -> bool:
        """Whether the support may still grow, by a monotone test of its residuals."""
        return self.refit and self.sparsity is None
