"""Credit-risk inference in JAX: from default history and a loan book to a loss distribution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# At once, so that it sees the files as they are before any other module loads.
import_module("jaxcredit.sources")

if TYPE_CHECKING:
    from jaxcredit.errors import InputError
    from jaxcredit.job.check import CheckResult, check
    from jaxcredit.job.init.start import InitResult, init
    from jaxcredit.job.provision_call import provision
    from jaxcredit.job.runner import run
    from jaxcredit.job.saved import load, save
    from jaxcredit.models.allocation.results import AllocationResult, BacktestResult
    from jaxcredit.models.allocation.rolling import backtest
    from jaxcredit.models.allocation.simulator import simulate_returns
    from jaxcredit.models.allocation.single import allocate
    from jaxcredit.models.allocation.strategy import Strategy
    from jaxcredit.models.cure.fit import CureFit
    from jaxcredit.models.cure.model import CureModel
    from jaxcredit.models.cure.simulator import simulate_workouts
    from jaxcredit.models.downturn.distribution import LgdDistribution, LgdLaw
    from jaxcredit.models.downturn.fit import DownturnFit
    from jaxcredit.models.downturn.model import DownturnModel
    from jaxcredit.models.downturn.simulator import simulate_lgds
    from jaxcredit.models.frailty.fit import FrailtyFit
    from jaxcredit.models.frailty.model import FrailtyModel
    from jaxcredit.models.frailty.posterior import numpyro_model, sample_posterior
    from jaxcredit.models.frailty.simulator import simulate_defaults, simulate_panel
    from jaxcredit.models.grades.backtest import validate
    from jaxcredit.models.grades.result import ValidationResult
    from jaxcredit.models.hazard.fit import HazardFit
    from jaxcredit.models.hazard.model import HazardModel
    from jaxcredit.models.hazard.simulator import simulate_loan_records
    from jaxcredit.models.migration.fit import MigrationFit
    from jaxcredit.models.migration.model import MigrationModel
    from jaxcredit.models.migration.simulator import simulate_histories, simulate_shares
    from jaxcredit.models.nowcast.fit import NowcastFit
    from jaxcredit.models.nowcast.model import NowcastModel
    from jaxcredit.models.nowcast.simulator import simulate_mixed
    from jaxcredit.models.recovery.fit import RecoveryFit
    from jaxcredit.models.recovery.model import RecoveryModel
    from jaxcredit.models.recovery.simulator import simulate_recoveries
    from jaxcredit.models.results import Estimate, IntervalEstimate
    from jaxcredit.portfolio.job_result import JobResult
    from jaxcredit.portfolio.loss import simulate_loss
    from jaxcredit.portfolio.provisions.ledger import LoanLedger
    from jaxcredit.portfolio.provisions.result import ProvisionResult
    from jaxcredit.portfolio.result import LossResult
    from jaxcredit.portfolio.simulator import simulate_book
    from jaxcredit.report.figures import plot
    from jaxcredit.tables.any_table import read_table
    from jaxcredit.tables.book_sectors import Sectors
    from jaxcredit.tables.book_terms import Collateral, Schedule, Valuation
    from jaxcredit.tables.provision_rules import Overlay
    from jaxcredit.tables.reading.source import Source

__version__ = "0.1.0"

__all__ = [
    "AllocationResult",
    "BacktestResult",
    "CheckResult",
    "Collateral",
    "CureFit",
    "CureModel",
    "DownturnFit",
    "DownturnModel",
    "Estimate",
    "FrailtyFit",
    "FrailtyModel",
    "HazardFit",
    "HazardModel",
    "InitResult",
    "InputError",
    "IntervalEstimate",
    "JobResult",
    "LgdDistribution",
    "LgdLaw",
    "LoanLedger",
    "LossResult",
    "MigrationFit",
    "MigrationModel",
    "NowcastFit",
    "NowcastModel",
    "Overlay",
    "ProvisionResult",
    "RecoveryFit",
    "RecoveryModel",
    "Schedule",
    "Sectors",
    "Source",
    "Strategy",
    "ValidationResult",
    "Valuation",
    "allocate",
    "backtest",
    "check",
    "init",
    "load",
    "numpyro_model",
    "plot",
    "provision",
    "read_table",
    "run",
    "sample_posterior",
    "save",
    "simulate_book",
    "simulate_defaults",
    "simulate_histories",
    "simulate_lgds",
    "simulate_loan_records",
    "simulate_loss",
    "simulate_mixed",
    "simulate_panel",
    "simulate_recoveries",
    "simulate_returns",
    "simulate_shares",
    "simulate_workouts",
    "validate",
]

# Names load on first use, so that `jaxcredit --help` does not wait for JAX.
_HOMES = {
    "AllocationResult": "models.allocation.results",
    "BacktestResult": "models.allocation.results",
    "CheckResult": "job.check",
    "Collateral": "tables.book_terms",
    "CureFit": "models.cure.fit",
    "CureModel": "models.cure.model",
    "DownturnFit": "models.downturn.fit",
    "DownturnModel": "models.downturn.model",
    "Estimate": "models.results",
    "FrailtyFit": "models.frailty.fit",
    "FrailtyModel": "models.frailty.model",
    "HazardFit": "models.hazard.fit",
    "HazardModel": "models.hazard.model",
    "InitResult": "job.init.start",
    "InputError": "errors",
    "IntervalEstimate": "models.results",
    "JobResult": "portfolio.job_result",
    "LgdDistribution": "models.downturn.distribution",
    "LgdLaw": "models.downturn.distribution",
    "LoanLedger": "portfolio.provisions.ledger",
    "LossResult": "portfolio.result",
    "MigrationFit": "models.migration.fit",
    "MigrationModel": "models.migration.model",
    "NowcastFit": "models.nowcast.fit",
    "NowcastModel": "models.nowcast.model",
    "Overlay": "tables.provision_rules",
    "ProvisionResult": "portfolio.provisions.result",
    "RecoveryFit": "models.recovery.fit",
    "RecoveryModel": "models.recovery.model",
    "Schedule": "tables.book_terms",
    "Sectors": "tables.book_sectors",
    "Source": "tables.reading.source",
    "Strategy": "models.allocation.strategy",
    "Valuation": "tables.book_terms",
    "ValidationResult": "models.grades.result",
    "allocate": "models.allocation.single",
    "backtest": "models.allocation.rolling",
    "check": "job.check",
    "init": "job.init.start",
    "load": "job.saved",
    "numpyro_model": "models.frailty.posterior",
    "plot": "report.figures",
    "provision": "job.provision_call",
    "read_table": "tables.any_table",
    "run": "job.runner",
    "sample_posterior": "models.frailty.posterior",
    "save": "job.saved",
    "simulate_book": "portfolio.simulator",
    "simulate_defaults": "models.frailty.simulator",
    "simulate_histories": "models.migration.simulator",
    "simulate_lgds": "models.downturn.simulator",
    "simulate_loan_records": "models.hazard.simulator",
    "simulate_loss": "portfolio.loss",
    "simulate_mixed": "models.nowcast.simulator",
    "simulate_panel": "models.frailty.simulator",
    "simulate_recoveries": "models.recovery.simulator",
    "simulate_returns": "models.allocation.simulator",
    "simulate_shares": "models.migration.simulator",
    "simulate_workouts": "models.cure.simulator",
    "validate": "models.grades.backtest",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcredit' has no attribute {name!r}")
    return getattr(import_module(f"jaxcredit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
