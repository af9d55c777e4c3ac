"""The fits of a job, each made once however many variants use it."""

from dataclasses import dataclass, field, replace
from typing import Any

from jaxcredit.inference.chains import ChainSettings
from jaxcredit.job.record import Record
from jaxcredit.job.registry import kind_of
from jaxcredit.job.spec import Job
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.frailty.model import chain_options
from jaxcredit.models.frailty.posterior import estimate_posterior
from jaxcredit.models.hazard.fit import HazardFit
from jaxcredit.models.results import Result
from jaxcredit.portfolio.inputs import LossInputs, Models
from jaxcredit.portfolio.loan_hazards import with_hazard_pds
from jaxcredit.portfolio.migration import survivors_matrix
from jaxcredit.portfolio.valuation import horizon_matrix
from jaxcredit.tables.book import Book


def fits_of(inputs: LossInputs) -> dict[str, Any]:
    """The fits among some inputs, by the name of their model."""
    return {kind.name: fit for fit in inputs.models if isinstance(fit, Result) and (kind := kind_of(fit))}


@dataclass
class Fitter:
    """Inputs that variants share are the same object, so a fit is known by its problem's identity."""

    record: Record
    _made: dict[tuple, Any] = field(default_factory=dict)

    def fitted(self, job: Job, inputs: LossInputs) -> LossInputs:
        """The job's inputs, with a fit in place of each problem."""
        problems = inputs.models
        # The migration comes first, since its matrix may still be refused.
        migration = self._fit(job, "migration", problems.migration)
        if inputs.book.asked.valuation:
            horizon_matrix(replace(inputs, models=problems._replace(migration=migration)))
        elif migration and problems.history:
            survivors_matrix(migration.loss_inputs(), problems.timeline, inputs.migration_scales)
        fits = Models(**{name: self._fit(job, name, given) for name, given in problems._asdict().items()})
        if isinstance(hazard := fits.defaults, HazardFit):
            proposals = inputs.proposals and self._with_pds(inputs.proposals, hazard)
            return replace(inputs, models=fits, book=self._with_pds(inputs.book, hazard), proposals=proposals)
        return replace(inputs, models=fits._replace(defaults=self._with_posterior(job, fits.defaults)))

    def _fit(self, job: Job, name: str, given: Any) -> Any:
        section = getattr(job, name)
        if section is None or section.file is None:
            return given
        key = (id(given), section.seed)
        if key not in self._made:
            self._made[key] = section.kind.driver.estimate(given, section.seed, self.record)
        return self._made[key]

    def _with_pds(self, book: Book, fit: HazardFit) -> Book:
        key = (book, fit)
        if key not in self._made:
            self._made[key] = with_hazard_pds(book, fit)
        return self._made[key]

    def _with_posterior(self, job: Job, fit: FrailtyFit | None) -> FrailtyFit | None:
        """It is sampled apart from the fit, so that a variant that changes the sampler reuses that."""
        is_wanted = job.simulation.options.parameters == "uncertain" or job.frailty_model.posterior
        if fit is None or fit.posterior or not is_wanted:
            return fit
        chains, seed = ChainSettings(**chain_options(job.frailty_model)), job.defaults.seed
        key = (id(fit), chains, seed)
        if key not in self._made:
            with self.record.step("Sampling the posterior", chains.steps) as advance:
                self._made[key] = estimate_posterior(fit, None, chains, seed, self.record.mesh, advance)
        return self._made[key]
