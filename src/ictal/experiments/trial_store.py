"""Where a search keeps its finished trials: SQLite in the cache, or `OPTUNA_STORAGE`."""

import copy
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import count, takewhile
from typing import TYPE_CHECKING, Any, TypeVar

from ictal.core.cache import Cache
from ictal.core.errors import IctalError, without_logins
from ictal.experiments.store import sqlite_uri

if TYPE_CHECKING:
    from optuna import Study
    from optuna.trial import FrozenTrial

T = TypeVar("T")
_SETTING = "OPTUNA_STORAGE"
_PLACE = "place"
_ATTEMPTS = 3


class TrialStore:
    """Two people may run one search at once, so a trial carries its place and the first counts."""

    def __init__(self, cache: Cache, key: str, direction: Any) -> None:
        self._cache, self._key, self._direction = cache, key, direction

    def load(self) -> list["FrozenTrial"]:
        found = self._with_study(_by_place)
        return [found[place] for place in takewhile(found.__contains__, count())]

    def save(self, trials: Sequence["FrozenTrial"]) -> None:
        """Add those of a search's trials, from its first on, that are not stored yet."""

        def add(study: "Study") -> None:
            known = _by_place(study)
            for trial in (copy.deepcopy(one) for one in trials if one.number not in known):
                trial.set_user_attr(_PLACE, trial.number)
                study.add_trial(trial)

        self._with_study(add)

    def _with_study(self, action: Callable[["Study"], T]) -> T:
        """Connect anew each time, since hours may pass between two batches."""
        from alembic.util import CommandError
        from optuna.exceptions import StorageInternalError
        from sqlalchemy.exc import SQLAlchemyError

        failures = SQLAlchemyError, StorageInternalError, CommandError, ImportError, ValueError
        url, advice = self._address()
        for attempt in range(_ATTEMPTS):  # Another process may be making the same tables.
            time.sleep(attempt)
            try:
                with ExitStack() as stack:
                    return action(self._open(url, stack))
            except (*failures, RuntimeError) as error:
                cause = without_logins(error.__cause__ or error, url)
        raise IctalError(f"Optuna's storage cannot be used ({cause}). {advice}")

    def _address(self) -> tuple[str, str]:
        if url := os.environ.get(_SETTING, "").strip():
            return url, (
                f"Check {_SETTING} and its server, and that ictal has its extra `team`. Or unset "
                "it, to keep the trials in this project."
            )
        file = self._cache.get("studies", self._key, lambda new: None) / "study.db"
        return sqlite_uri(file), f"Free some disk, or delete {file}: its trials are made again."

    def _open(self, url: str, stack: ExitStack) -> "Study":
        import optuna

        storage = optuna.storages.RDBStorage(url)
        stack.callback(storage.engine.dispose)
        stack.callback(storage.remove_session)
        name = f"ictal-{self._key}"
        with suppress(KeyError):  # Creating it first would put an error in the server's log.
            return optuna.load_study(storage=storage, study_name=name)
        return optuna.create_study(
            storage=storage, study_name=name, direction=self._direction, load_if_exists=True
        )


def _by_place(study: "Study") -> dict[int, "FrozenTrial"]:
    placed = (trial for trial in reversed(study.trials) if _PLACE in trial.user_attrs)
    return {trial.user_attrs[_PLACE]: trial for trial in placed}
