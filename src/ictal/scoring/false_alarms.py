"""False alarms on seizure-free signal: counts by corpus and by person, and their daily rates."""

from collections.abc import Mapping

import numpy as np

from ictal.scoring import bootstrap
from ictal.scoring.metrics import divide
from ictal.scoring.reference import Reference
from ictal.scoring.results import BackgroundCounts, CorpusAlarms, FalseAlarms, Interval
from ictal.signals.timeline import DAY_S


def poisson_interval(count: float, duration_s: float) -> Interval:
    """Return the exact 95% interval of a daily rate (Garwood 1936), or None with no duration."""
    if duration_s <= 0:
        return None
    whole = round(count)
    ends = _mean_for(whole - 1, 0.975) if whole else 0, _mean_for(whole, 0.025)
    return [float(end * DAY_S / duration_s) for end in ends]


def _mean_for(count: int, chance: float) -> float:
    """Find the Poisson mean that gives at most `count` with this chance, by bisection.

    SciPy has this, but importing it would double the time that `ictal score` takes.
    """
    counts = np.arange(count + 1)
    log_factorials, low, high = np.cumsum(np.log(np.maximum(counts, 1))), 0.0, 2.0 * count + 10
    for _ in range(50):
        mean = (low + high) / 2
        too_likely = np.exp(counts * np.log(mean) - mean - log_factorials).sum() > chance
        low, high = (mean, high) if too_likely else (low, mean)
    return mean


def daily_rate(counts: np.ndarray, durations_s: np.ndarray) -> FalseAlarms:
    """Pool each person's false alarms and scored seconds.

    Resampling people gives no interval at a count of 0, and Poisson's is too narrow where a few
    people have most of the alarms. So the interval is wide enough for both.
    """
    count, duration_s = int(counts.sum()), float(durations_s.sum())
    if (interval := poisson_interval(count, duration_s)) is None:
        return FalseAlarms(count=count, per_day=None, interval=None)
    draws = bootstrap.draws(len(counts))
    drawn = divide(draws @ counts * DAY_S, draws @ durations_s)
    low, high = bootstrap.interval(drawn, len(counts)) or interval
    interval = [min(low, interval[0]), max(high, interval[1])]
    return FalseAlarms(count=count, per_day=count * DAY_S / duration_s, interval=interval)


class FalseAlarmCounts:
    """Each recording's false alarms by SzCORE, and the seizure-free seconds that were scored.

    `flags` has the event flags under the name of a field: `false_alarms`, and for cross-validation
    `bundle_false_alarms` as well. `scores` are NaN where they are unscored.
    """

    def __init__(
        self, reference: Reference, scores: np.ndarray, flags: Mapping[str, np.ndarray]
    ) -> None:
        self._reference, self._scored_s = reference, reference.seizure_free_s(~np.isnan(scores))
        self._unscored_s = reference.seizure_free_s(np.isnan(scores))
        self._counts = {
            key: reference.count_events(reference.events(own))[:, 2] for key, own in flags.items()
        }

    def by_corpus(self) -> dict[str, CorpusAlarms]:
        """Pool each corpus, the seizure corpora first."""
        records = self._reference.records
        corpora = np.array([record.corpus_name for record in records])
        return {
            name: self._pool(corpora == name)
            for _, name in sorted({(record.background, record.corpus_name) for record in records})
        }

    def background(self) -> CorpusAlarms:
        """Pool all `background` corpora."""
        return self._pool(self._reference.background)

    def background_people(self) -> dict[str, BackgroundCounts]:
        """Return what each person of the `background` corpora adds to their pooled rate."""
        kept = self._reference.background
        counts = {key: self._by_person(own, kept) for key, own in self._counts.items()}
        names = np.array(self._reference.patients)[np.unique(self._reference.patient_of[kept])]
        return {
            str(name): BackgroundCounts(
                duration_s=float(scored_s), **{key: int(own[at]) for key, own in counts.items()}
            )
            for at, (name, scored_s) in enumerate(
                zip(names, self._by_person(self._scored_s, kept), strict=True)
            )
        }

    def _by_person(self, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
        owner = np.unique(self._reference.patient_of[kept], return_inverse=True)[1]
        return np.bincount(owner, values[kept])

    def _pool(self, kept: np.ndarray) -> CorpusAlarms:
        scored_s = self._by_person(self._scored_s, kept)
        return CorpusAlarms(
            background=bool(self._reference.background[kept].all()),
            people=len(scored_s),
            duration_s=float(scored_s.sum()),
            unscored_s=float(self._unscored_s[kept].sum()),
            **{
                key: daily_rate(self._by_person(own, kept), scored_s)
                for key, own in self._counts.items()
            },
        )
