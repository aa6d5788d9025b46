"""What a sketch must give, in plain NumPy on the whole table, and when it must refuse."""

import numpy as np

from tests.model.stories import DICTS, SINGLE

GAP, LACKS, UNKNOWN = (
    "missing value|is empty|has no value",
    "lacks the known column",
    "unknown column",
)


def moments(values, weights, center=True):
    """The mean, the sums of squares and products about it, and what a variance is divided by."""
    total = weights.sum() or 1.0
    mean = weights @ values / total if center else np.zeros(values.shape[1])
    typical = min(1, weights @ weights / total)
    divisor = total - typical if center else max(total - typical, typical)
    scatter = (values - mean).T * weights @ (values - mean)
    return mean, scatter, divisor if divisor > 1e-12 * total else total


def deviations(values, weights):
    """The standard deviations, with 1 for a constant."""
    mean, scatter, divisor = moments(values, weights)
    spread = np.sqrt(np.diag(scatter) / divisor)
    return np.where(spread > 1e-12 * abs(mean), spread, 1.0)


class Table:
    """The rows that a sketch has taken, before any step, with a column for every name."""

    def __init__(self, story):
        self.story, self.names = story, [*story.names, story.new]
        self.known, self.has_dicts = [], False  # its features, in the order in which they came
        self.values, self.weights = np.empty((0, len(self.names))), np.empty(0)
        self.groups, self.was_offered_new = np.empty(0, str), False

    def spread_out(self, rows):
        """The names of the rows' features, and their values in this table's columns."""
        names = [n for n in rows.names if not (n == self.story.new and self.story.excludes_new)]
        values = np.zeros((len(rows.values), len(self.names)))
        for name in names:
            values[:, self.names.index(name)] = rows.values[:, rows.names.index(name)]
        return names, values

    def objections(self, names, are_dicts):
        if are_dicts or not self.known:
            return []
        found = [LACKS] * bool({*self.known} - {*names})
        return found + [UNKNOWN] * bool({*names} - {*self.known} and not self.has_dicts)

    def take(self, part, rows):
        """Take what may be taken, and return the reasons for refusing the rest."""
        (names, values), are_dicts = self.spread_out(rows), part.container in DICTS
        reasons, whole = self.objections(names, are_dicts), ~np.isnan(values).any(axis=1)
        kept = whole if self.story.missing == "skip" else np.ones(len(whole), bool)
        if self.story.missing == "error" and not whole.all():
            reasons.append(GAP)
        if reasons:  # of single rows, those before the bad one stay
            kept = np.cumprod(whole).astype(bool) & (part.container in SINGLE)
        self.was_offered_new |= self.story.new in rows.names and (kept.any() or not reasons)
        if part.container in SINGLE:  # a row that is not taken brings no feature
            names = [name for name in names if rows.stored[kept, rows.names.index(name)].any()]
        if kept.any():
            self._add(names, are_dicts, values[kept], rows.weights[kept], rows.groups[kept])
        return reasons

    def skips_and_objects(self, part, rows):
        names, values = self.spread_out(rows)
        is_skipped = self.story.missing == "skip" and np.isnan(values).any(axis=1).all()
        return is_skipped and part.container not in DICTS and {*names} != {*self.known} != set()

    def merge(self, other):
        self.was_offered_new |= other.was_offered_new
        reasons = self.objections(other.known, self.has_dicts or other.has_dicts)
        if other.known and not reasons:
            self._add(other.known, other.has_dicts, other.values, other.weights, other.groups)
        return reasons if other.known else []

    def _add(self, names, are_dicts, values, weights, groups):
        self.known = list(dict.fromkeys(self.known + names))
        self.has_dicts |= are_dicts
        self.values, self.weights = np.r_[self.values, values], np.r_[self.weights, weights]
        self.groups = np.r_[self.groups, groups]


class Steps:
    """The story's handling of gaps and its steps, as they learn from the ``taught`` table."""

    def __init__(self, story, taught=None):
        self.story, self.names = story, [*story.names, story.new]
        self.fills, self.scales, self.sensitivity = np.zeros(len(self.names)), None, 0.0
        self.is_void = np.zeros(len(self.names), bool)  # it had no value to learn a mean from
        if taught is not None:
            weights = taught.weights if story.has_columns else np.ones(len(taught.weights))
            if story.missing == "mean":
                present = weights @ ~np.isnan(taught.values)
                self.fills = weights @ np.nan_to_num(taught.values) / np.maximum(present, 1e-99)
                self.is_void = present == 0
            self.apply(taught.values, taught.known[0], weights)

    def warnings(self, values, weights, known, whole):
        """The pattern of the warning, if means fill over a tenth of the cells that are used."""
        selects = any(step.startswith("select") for step in self.story.steps)
        used = [j for j, name in enumerate(self.names) if name in known and (j < 2 or not selects)]
        gaps, is_void = weights @ np.isnan(values[:, used]), self.is_void[used]
        filled, cells = gaps[~is_void].sum(), weights.sum() * len(used) - gaps[is_void].sum()
        if self.story.missing != "mean" or 10 * filled <= cells:
            return set()
        low, high = (f"{filled / cells + rounding:.0%}" for rounding in (-1e-9, 1e-9))
        return {f"filled ({low}|{high}) of the cells of {whole},"}

    def apply(self, values, first, weights=None):
        """``first`` names the feature in the first place. With ``weights``, it learns."""
        values, own = np.where(np.isnan(values), self.fills, values), np.array(self.names, object)
        for step in self.story.steps:
            if step == "log":
                values = np.log1p(values)
            elif step.startswith("weigh"):
                chosen = first if step == "weigh first" else self.names[0]
                values = values * np.where(own == chosen, 3, 1)
            elif step.startswith("select"):
                values, first = values * (np.arange(len(own)) < 2), self.names[1]
            elif step == "normalize":
                values = values / np.maximum(np.linalg.norm(values, axis=1), 1e-99)[:, None]
            else:
                if weights is not None:
                    self.scales = deviations(values, weights)
                    self.sensitivity = sensitivity(values, weights)
                values = values / self.scales
        return values


def sensitivity(values, weights):
    """The most by which rounding in the values is magnified in a standard deviation."""
    mean, scatter, _ = moments(values, weights)
    return (abs(mean) / np.maximum(np.sqrt(np.diag(scatter) / (weights.sum() or 1)), 1e-99)).max()
