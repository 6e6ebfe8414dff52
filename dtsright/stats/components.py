"""Leading principal components of a matrix that is only multiplied by, and which of them are more than noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtsright.stats.algebra import RANK_TOLERANCE, whitening

Multiply = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # Q to V, which is about Q X; and exactly V X'

SPARE = 6  # vectors beyond those wanted. They speed the last ones up, and show where the noise lies.
FEWEST_PASSES, MOST_PASSES = 4, 10
SETTLED = 2e-4  # of a variance; the component is then right to about a hundredth
CLEAR = 1.25  # times the noise's largest variance, near which a component is mostly noise itself
LINKED_R2 = 0.2  # as in PLINK's usual pruning
REGION_SHARE, MOST_IN_REGION = 0.05, 0.5  # of the variants, about a chromosome; and of a component's squared loadings
MOST_CLEAR, GROWTH = 100, 3  # components that are looked for at the most; and the factor by which that number grows
SEGMENTS, MOST_UNEVEN = 20, 2  # of the genome; and times chance, which ancestry reaches, and LD passes tenfold
LEAST_UNLINKED = 0.9  # of the variants: if thinning keeps fewer, they are in LD
ROWS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Spectrum:
    """Components, the largest first. The columns are standardised, and ``rows`` is their effective number."""

    loadings: np.ndarray  # (components, columns), orthonormal
    scores: np.ndarray  # (components, rows)
    variances: np.ndarray
    total: float  # the variance of all columns together
    rows: float

    def take(self, index: np.ndarray | slice) -> "Spectrum":
        return Spectrum(self.loadings[index], self.scores[index], self.variances[index], self.total, self.rows)

    @property
    def clear(self) -> np.ndarray:
        """Marks the components well above Marchenko and Pastur's edge, and above the last, as LD lifts that edge."""
        return _is_clear(self.variances, self.total, self.loadings.shape[1], self.rows)

    @property
    def is_regional(self) -> np.ndarray:
        """For variants in the genome's order: whether a component is one region of long LD, such as the MHC."""
        mass = np.cumsum(np.pad(self.loadings**2, [(0, 0), (1, 0)]), axis=1)
        length = max(int(REGION_SHARE * self.loadings.shape[1]), 1)
        return (mass[:, length:] - mass[:, :-length]).max(axis=1) > MOST_IN_REGION

    @property
    def is_cut_short(self) -> bool:
        """For variants: whether even the last ones are ancestry, as among dozens of populations.

        LD lifts them above the noise too, but leaves their squared loadings uneven along the genome.
        """
        columns, last = self.loadings.shape[1], np.square(self.loadings[-SPARE:])
        edge = _noise(self.variances, self.total, columns) * (1 + np.sqrt(columns / self.rows)) ** 2
        sums = [part.sum(axis=1) for part in np.array_split(last - 1 / columns, SEGMENTS, axis=1)]
        unevenness = np.square(sums).sum(axis=0) / np.maximum(columns * last.var(axis=1), 1e-300)
        return bool(self.variances[-1] > CLEAR * edge and np.median(unevenness) < MOST_UNEVEN)

    @property
    def shrinkage(self) -> np.ndarray:
        """The factors by which the scores of new rows fall short of these rows' (Lee, Zou and Wright, 2010).

        It is a / d, where a population's variance a gives the sample's d = a (1 + g / (a - 1)), in units of the noise,
        for g columns a row.
        """
        columns = self.loadings.shape[1]
        ratio, observed = columns / self.rows, self.variances / _noise(self.variances[self.clear], self.total, columns)
        middle = (observed + 1 - ratio) / 2
        true = middle + np.sqrt(np.maximum(middle**2 - observed, 0))
        return np.where(observed > (1 + np.sqrt(ratio)) ** 2, true / observed, 1 / (1 + np.sqrt(ratio)))


def _noise(signal: np.ndarray, total: float, columns: int) -> float:
    return max(total - signal.sum(), RANK_TOLERANCE * total) / max(columns - len(signal), 1)


def _is_clear(variances: np.ndarray, total: float, columns: int, rows: float) -> np.ndarray:
    above = variances > CLEAR * variances[-1]
    return above & (variances > CLEAR * _noise(variances[above], total, columns) * (1 + np.sqrt(columns / rows)) ** 2)


def leading_components(
    multiply: Multiply, weight: np.ndarray, count: int, total: float, most_passes: int = MOST_PASSES
) -> Spectrum:
    """``count`` + SPARE components of X'WX / Σw, or as many as its rank, by block Krylov (Golub-Kahan) iteration.

    Each pass adds a block V to a basis of loadings, and the Rayleigh-Ritz step solves (V X') W (X V') c = d V V' c.
    That needs V X' to be exact, but not V, so the kernels may round V.
    """
    weight, width = weight / weight.sum(), count + SPARE
    rows, latest = 1 / (weight @ weight), np.random.default_rng(0).standard_normal((width, len(weight)), np.float32)
    loadings: list[np.ndarray] = []
    images: list[np.ndarray] = []  # V X', in float32, as they are the size of dozens of columns
    products, variances = np.zeros((0, 0)), np.zeros(0)
    for passes in range(1, most_passes + 1):
        block, image = multiply((latest * (weight * len(weight))).astype(np.float32))
        lengths = np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300)
        loadings.append(block / lengths)
        images.append((image / lengths).astype(np.float32))
        border = np.hstack([_weighted_products(images[-1], each, weight) for each in images])
        products = np.block([[products, border[:, : len(products)].T], [border]])
        basis = np.vstack(loadings)
        whiten = whitening(basis @ basis.T)
        values, vectors = np.linalg.eigh(whiten @ products @ whiten.T)
        kept = np.flatnonzero(values > RANK_TOLERANCE * values[-1])[::-1][:width]
        before, variances, mixture = variances, values[kept], vectors[:, kept].T @ whiten
        watched = _is_clear(variances, total, basis.shape[1], rows) & (np.arange(len(kept)) < count)
        settled = len(before) == len(kept) and (variances < (1 + SETTLED) * before)[watched].all()
        if passes == most_passes or (settled and passes >= FEWEST_PASSES):
            break
        if not len(latest := _new_directions(images, products)):
            break
    mixture *= np.sign((found := mixture @ basis)[np.arange(len(kept)), np.abs(found).argmax(axis=1)])[:, None]
    return Spectrum(mixture @ basis, _combined(mixture, images), variances, total, rows)


def all_of_ancestry(find: Callable[[int], Spectrum], count: int) -> Spectrum:
    """``find`` gives so many leading components of variants. They grow from ``count`` until they reach the noise."""
    while True:
        spectrum = find(count)
        most = min(MOST_CLEAR, min(spectrum.loadings.shape[1], int(spectrum.rows)) // 4)
        if count >= most or not spectrum.is_cut_short:
            return spectrum
        count = min(GROWTH * count, most)


def _new_directions(images: list[np.ndarray], products: np.ndarray) -> np.ndarray:
    """An orthonormal basis for what the last image adds to the earlier ones."""
    old = len(products) - len(images[-1])
    earlier = whitening(products[:old, :old])
    mixture = np.hstack([-products[old:, :old] @ earlier.T @ earlier, np.eye(len(images[-1]))])
    return _combined(whitening(mixture @ products @ mixture.T, products.diagonal().max()) @ mixture, images)


def _weighted_products(left: np.ndarray, right: np.ndarray, weight: np.ndarray) -> np.ndarray:
    runs = (slice(start, start + ROWS_AT_ONCE) for start in range(0, len(weight), ROWS_AT_ONCE))
    return np.sum([(left[:, run] * weight[run]) @ right[:, run].T for run in runs], axis=0)


def _combined(mixture: np.ndarray, images: list[np.ndarray]) -> np.ndarray:
    total = np.zeros((len(mixture), images[0].shape[1]))
    for part, image in zip(np.split(mixture, np.cumsum(list(map(len, images)))[:-1], axis=1), images, strict=True):
        total += part @ image
    return total


def unlinked(gram: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """LD pruning: marks each ``usable`` column that is not correlated with an earlier marked one."""
    variances = gram.diagonal()
    apart = np.tri(len(gram), dtype=bool) | (gram**2 <= LINKED_R2 * np.outer(variances, variances))
    kept = usable.copy()
    for column in np.flatnonzero(~apart.all(axis=1)).tolist():
        if kept[column]:
            kept &= apart[column]
    return kept


def genotype_scale(mean: np.ndarray, least_frequency: float) -> np.ndarray:
    """√(2p(1 - p)), as PLINK standardises; 0 for a rarer variant."""
    return np.sqrt(np.where(np.abs(mean - 1) <= 1 - 2 * least_frequency, mean * (1 - mean / 2), 0))
