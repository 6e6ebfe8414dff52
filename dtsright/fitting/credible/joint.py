"""Lets neighbouring signals share their uncertainty, and allows for a signal that was too weak to be selected.

With the others held at their leads, a candidate j for one signal has some Bayes factor. Now one other signal is set
free, over all its candidates k. That multiplies j's factor by Σ_k B(k | j) / B(its lead | j), which for two signals
gives the exact posterior of SuSiE's model (Wang and others, 2020). Each linked signal is set free in turn, and so is an
unseen one, which may be absent. A candidate keeps its best odds against the lead. The product of those changes would
be wrong, as each of them may explain the same thing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.stats.algebra import solve

# Signals gather, as those of one gene do. So many unseen ones are expected among the variants linked to a lead.
UNSEEN_SIGNALS, MOST_UNSEEN = 5, 0.02  # the second is the prior chance at one variant
LEAST_SIZE = 25.0  # the prior variance of a signal's z is its z², or this
LEAST_UNSEEN = 1.0  # the χ² that an unseen signal must have beside the lead, to be worth a look
FEWEST, MOST, GRAM_CELLS = 8, 300, 2**25  # candidates of each kind; and rows times their number squared
LINKED, MOST_PARTNERS = 0.02, 3  # the r² from which a variant could change another's evidence; and signals that may
WIDEST_ODDS = 40  # a logarithm; a lead that stands for two signals at once may be so far ahead of each
# Several unseen signals together can still mislead. On GEUVADIS's LD, with three weak causal variants, 95% sets hold
# one 92% of the time with the odds as they are, and 94% with the odds to this power.
TEMPER = 0.8
TIE = 1e-4  # between copies of a column


@dataclass(frozen=True)
class Signal:
    """The arrays have a value for each of its neighbours."""

    lead: int
    effect: float  # in standard errors of the lead alone
    columns: np.ndarray  # sorted
    evidence: np.ndarray  # the log odds in the lead's place, with the other signals' effects held
    r2: np.ndarray  # with the lead
    residual: np.ndarray  # the z that is left, with all signals in the model
    rows: int

    @cached_property
    def rivals(self) -> np.ndarray:
        near = self.evidence > self.evidence.max() - WIDEST_ODDS
        return np.union1d(self._best(np.where(near, self.evidence, -np.inf)), self.lead)

    @cached_property
    def unseen(self) -> np.ndarray:
        """The likeliest places of another signal."""
        gain = self.residual**2 / np.maximum(1 - self.r2, LINKED)
        return self._best(np.where((self.r2 > LINKED) & (gain > LEAST_UNSEEN), gain, -np.inf))

    def _best(self, merit: np.ndarray) -> np.ndarray:
        """As many as the rows allow. Copies of a column get in together, or not at all."""
        most = int(np.clip(np.sqrt(GRAM_CELLS / self.rows), FEWEST, MOST))
        return self.columns[merit > (np.partition(merit, -most - 1)[-most - 1] + TIE if len(merit) > most else -np.inf)]


class Joint:
    """One signal among its partners. It needs the correlations of its ``columns``, unless there are none."""

    def __init__(self, own: Signal, by_lead: dict[int, Signal]) -> None:
        linked = np.flatnonzero((own.r2 > LINKED) & (own.columns != own.lead))
        columns = own.columns[linked[np.argsort(-own.r2[linked], kind="stable")]].tolist()
        self.own, self.partners = own, [by_lead[each] for each in columns if each in by_lead][:MOST_PARTNERS]
        parts = [own.rivals, own.unseen, *(each.rivals for each in self.partners)]
        is_settled = len(own.rivals) == 1 or len(parts) + len(own.unseen) == 2
        self.columns = own.columns[:0] if is_settled else np.unique(np.concatenate(parts))

    def evidence(self, gram: np.ndarray) -> np.ndarray:
        """The signal's, anew. ``gram`` has the columns' correlations, beside the fixed terms."""
        own, signals = self.own, [self.own, *self.partners]
        if not len(self.columns):
            return own.evidence
        z, leads = np.zeros(len(self.columns)), self.columns.searchsorted([each.lead for each in signals])
        for each in signals:
            _, here, there = np.intersect1d(self.columns, each.columns, assume_unique=True, return_indices=True)
            z[here] = each.residual[there]
        effects = np.array([each.effect for each in signals])
        z += gram[:, leads] @ effects
        evidence, j = own.evidence.copy(), self.columns.searchsorted(own.rivals)
        if gram[leads, leads].all():  # a rare variant may be constant in these rows
            changes = np.array([*self._changes(z, gram, leads, effects, j)])
            best = np.max(changes - changes[:, j == leads[0]], axis=0, initial=0)
            evidence[own.columns.searchsorted(own.rivals)] += best * (gram[j, j] > 0)
        return TEMPER * evidence

    def _changes(
        self, z: np.ndarray, gram: np.ndarray, leads: np.ndarray, effects: np.ndarray, j: np.ndarray
    ) -> Iterator[np.ndarray]:
        """What the rivals ``j`` gain in log odds, as each other signal is set free.

        A pair of variants can be read in two ways. It counts in the one where each is more like its own lead.
        """
        sizes, near = np.maximum(effects**2, LEAST_SIZE), np.square(gram[leads])
        # The evidence so far has held the partners' effects, and not only their places.
        score, left, _ = _given(z, gram, leads[1:], sizes[1:])
        before, precision = z[j] - gram[np.ix_(j, leads[1:])] @ effects[1:], left[j] + 1 / sizes[0]
        refitted = (score[j] ** 2 / precision - np.log(precision) - before**2 / (1 + 1 / sizes[0])) / 2
        pairs = _pairs(z, gram, leads[1:], sizes[1:], j, sizes[0], np.arange(len(z)), LEAST_SIZE)
        prior = min(UNSEEN_SIGNALS / np.count_nonzero(self.own.r2 > LINKED), MOST_UNSEEN)
        yield refitted + np.logaddexp(0, _total(pairs, near[0, j, None] - near[0]) + np.log(prior))
        for at, partner in enumerate(self.partners, 1):
            held, k = np.delete(np.arange(len(leads)), [0, at]), self.columns.searchsorted(partner.rivals)
            pairs, side = _pairs(z, gram, leads[held], sizes[held], j, sizes[0], k, sizes[at]), near[0] - near[at]
            yield refitted + _total(pairs, side[j, None] - side[k]) - pairs[:, k.searchsorted(leads[at])]


def joints(signals: Sequence[Signal]) -> list[Joint]:
    by_lead = {each.lead: each for each in signals}
    return [Joint(each, by_lead) for each in signals]


def _given(z: np.ndarray, gram: np.ndarray, held: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each variant's score, its information, and its regression on the ``held`` ones, whose effects are shrunken."""
    through = solve(gram[np.ix_(held, held)] + np.diag(1 / sizes), gram[held])
    return z - z[held] @ through, np.maximum(gram.diagonal() - np.einsum("ij,ij->j", gram[held], through), 0), through


def _pairs(
    z: np.ndarray,
    gram: np.ndarray,
    held: np.ndarray,
    sizes: np.ndarray,
    j: np.ndarray,
    first: float,
    k: np.ndarray,
    second: float,
) -> np.ndarray:
    """log B(k | j), as (j, k), given the ``held`` variants too. The other arguments are the effects' prior variances.

    With a score u and the information d, it is (u² / (d + 1 / size) - log(1 + d size)) / 2.
    """
    score, left, through = _given(z, gram, held, sizes)
    across = gram[np.ix_(j, k)] - gram[np.ix_(j, held)] @ through[:, k]
    share = across / (left[j, None] + 1 / first)
    precision = np.maximum(left[k] - share * across, 0) + 1 / second
    return ((score[k] - share * score[j, None]) ** 2 / precision - np.log(precision * second)) / 2


def _total(logs: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The logarithm of each row's sum, over the pairs whose ``order`` is positive, and half of those where it is 0."""
    logs = np.where(order < -TIE, -1e30, logs - np.log(2) * (order <= TIE))
    return (most := logs.max(axis=1)) + np.log(np.exp(logs - most[:, None]).sum(axis=1))
