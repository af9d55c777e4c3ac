"""The fits of a job, each made once however many variants use it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jaxcredit.inference.chains import ChainSettings
from jaxcredit.job.inputs import Inputs
from jaxcredit.job.record import Record
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.cure.model import CureProblem, estimate_cure
from jaxcredit.models.downturn.model import DownturnProblem, estimate_downturn
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.frailty.model import FrailtyProblem, chain_options, estimate_frailty
from jaxcredit.models.frailty.posterior import estimate_posterior
from jaxcredit.models.loss.lgd import LgdSource
from jaxcredit.models.migration.fit import MigrationFit
from jaxcredit.models.migration.model import estimate_migration, sampler_steps
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.models.recovery.model import estimate_recovery, recovery_steps
from jaxcredit.models.recovery.problem import RecoveryProblem


@dataclass
class Fitter:
    """Inputs that variants share are the same object, so a fit is known by its input's identity."""

    record: Record
    _made: dict[tuple, Any] = field(default_factory=dict)

    def frailty(self, inputs: Inputs) -> FrailtyFit | None:
        job, given, seed = inputs.job, inputs.defaults, inputs.job.defaults.seed
        if given is None:
            return None
        if isinstance(given, FrailtyProblem):
            fit = self._once(
                (id(given), seed), "Fitting the credit cycle", lambda _: estimate_frailty(given, seed)
            )
        else:
            fit = given
        wanted = job.simulation.options.parameters == "uncertain" or job.frailty_model.posterior
        if fit.posterior or not wanted:
            return fit
        chains = ChainSettings(**chain_options(job.frailty_model))
        sample = partial(estimate_posterior, fit, None, chains, seed, self.record.mesh)
        return self._once((id(fit), chains, seed), "Sampling the posterior", sample, chains.steps)

    def lgd(self, inputs: Inputs) -> LgdSource:
        given, seed = inputs.lgd, inputs.job.lgd.seed
        if isinstance(given, RecoveryProblem):
            work = partial(estimate_recovery, given, seed, self.record.mesh)
            return self._once((id(given), seed), "Sampling the recovery model", work, recovery_steps(given))
        if not isinstance(given, DownturnProblem):
            return given
        return self._once((id(given), seed), "Fitting the LGD law", lambda _: estimate_downturn(given, seed))

    def cure(self, inputs: Inputs) -> CureFit | None:
        given, seed = inputs.workouts, inputs.job.workouts.seed if inputs.job.workouts else 0
        if not isinstance(given, CureProblem):
            return given
        return self._once((id(given), seed), "Fitting the workouts", lambda _: estimate_cure(given, seed))

    def migration(self, inputs: Inputs) -> MigrationFit | None:
        given, seed = inputs.migration, inputs.job.migration.seed if inputs.job.migration else 0
        if not isinstance(given, MigrationProblem):
            return given
        work = partial(estimate_migration, given, seed, self.record.mesh)
        return self._once((id(given), seed), "Fitting the migration", work, sampler_steps(given))

    def _once(self, key: tuple, label: str, work: Callable[[Any], Any], steps: int | None = None) -> Any:
        if key not in self._made:
            with self.record.step(label, steps) as advance:
                self._made[key] = work(advance)
        return self._made[key]
