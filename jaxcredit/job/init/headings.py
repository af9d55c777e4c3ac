"""What banks call the columns that jaxcredit knows."""

import re
import unicodedata
from functools import cache

from jaxcredit.tables.reading.text import CURRENCY

_OWNER = "obligor|borrower|customer|cust|client|counterparty|cpty|cp|issuer|debtor|kunde|kunden"
_LOAN = "loan|facility|contract|account|acct|deal|position|instrument|trade|kredit|konto"
_NUMBER = "id|no|nr|num|number|ref|reference|key|code|nummer|identifier"
_LEFT = "remaining|residual|rem|resid"
_TIME = "term|maturity|tenor|life|mat"
_LOST = "charge off|charged off|chg off|write off|written off"

# For each, the forms of its heading, the surest first. A space in a form may be absent.
_FORMS = {
    "exposure": (
        "ead|exposure at default",
        "exposure|credit exposure|obligo|exposition|exposicion",
        "(outstanding|os|unpaid|principal|book|drawn|closing|actual)* (balance|bal|upb) (outstanding)?",
        "(outstanding|os|unpaid|out) (principal|prncp)?|principal (outstanding)?|drawn|utili[sz]ed|carrying"
        "|book|saldo|encours|restschuld|inanspruchnahme",
        "notional|nominal|face|par",
        "(funded|disbursed|disbursement|betrag|montant|importe)?",
        "(original|orig) (balance|bal|principal|upb)?",
    ),
    "pd": (
        "(pit|ttc|irb|basel|reg|regulatory|final|obligor|borrower|annual)* pd (pit|ttc|irb|final|reg)?",
        "prob(ability)? default|default prob(ability)?|ausfallwahrscheinlichkeit|edf",
    ),
    "lgd": (
        "(downturn|dt|irb|basel|final|expected|realised|realized)? lgd (dt|irb|final)?|loss given default",
    ),
    "rating": (
        f"({_OWNER}|internal|credit|risk|simple|master|final|letter)* (rating|grade) (class|code|grade)?",
        "(sp|s p|moodys|moody s|moody|fitch|external|agency|composite) (lt )?(rating|grade)|bonitat|notation",
        "(risk|pd) (class|band|bucket|grade)|sub grade|rtg|orr|crr",
    ),
    "maturity": (
        f"({_LEFT}) ({_TIME})|({_TIME}) ({_LEFT}|left)|(time )?(to|until) maturity|{_LEFT}|ttm|restlaufzeit",
        "(final |legal )?(maturity|mat|expiry|expiration|end|redemption) (date|dt)",
        "maturity|effective maturity|expiry|matures|falligkeit|echeance",
    ),
    "term": ("(original |orig )?(term|tenor)|laufzeit",),
    "id": (f"id|({_LOAN}|exposure) ({_NUMBER})", f"{_NUMBER}|{_LOAN}", "isin|cusip"),
    "obligor": (f"({_OWNER}) ({_NUMBER})?|cif|lei", f"({_OWNER}|company|entity) name|company|name"),
    "industry": (
        "(industry|sector) (name|group|code)?",
        "business|branche|secteur|(nace|naics|sic|gics)( code)?",
    ),
    "asset_correlation": ("asset (correlation|corr)|rho|r squared|rsq",),
    "coupon": ("(coupon|cpn|kupon)( rate)?",),
    "coupons_per_year": ("(coupons|payments) (per|a) year|(coupon|cpn|payment)? (frequency|freq)",),
    "curve_term": ("years?|term|tenor|maturity",),
    "undrawn": ("(undrawn|unused|unutili[sz]ed|available) (commitment|limit|balance|credit)?|off balance",),
    "ccf": ("ccf|(credit )?conversion factor",),
    "provision": ("(specific |individual )?(provisions?|allowance|impairment)|ewb",),
    "months_in_default": ("(time )?(since )?default",),
    "status": (f"({_LOAN}|mis|performance|default)? (status|state|stat|outcome) (code|desc)?",),
    "closed_flag": ("(is )?(closed|inactive|repaid|written off)( flag| ind)?",),
    "live_flag": ("(is )?(active|live|open)( flag| ind)?",),
    "default_flag": ("(is )?(default|defaulted|npl|npe|non performing)( flag| ind)?",),
    "instrument": ("(instrument|product|asset|security|position)? type.*|instrument|product",),
    "reporting_date": (
        "(reporting|report|as|as at|snapshot|cut off|reference|ref|position|extract|data|valuation) (date|dt)"
        "|as|stichtag|snapshot|(reporting )?period",
        "date",
    ),
    "currency": ("currency( code)?|ccy|wahrung|devise",),
    "group": ("(region|country|segment|portfolio|product|purpose|business line|branch)( name| code| type)?",),
    "recovery": ("(expected )?recovery( rate)?",),
    "loss": (f"(net |realised |realized |credit )?loss(es)?|({_LOST}) (principal|prin)?( gr)?",),
    "default_date": (
        f"(default|{_LOST}) (date|dt|year|period)|(date|year) (of)? default|year|period|quarter|month",
    ),
    "at_risk": (
        "at risk|(n|no|num|number)? (obligors|issuers|firms|borrowers|accounts|loans)",
        "n|count|cohort",
    ),
    "defaults": ("(n|no|num|number)? (defaults?|defaulted|defaulters)( count)?",),
}
# These say nothing of what a column is.
_FILLERS = re.compile(
    "current|curr|cur|total|gross|amount|amt|amnt|value|loan|the|of|in|pct|percent|bps|bp|000s?|k|m|mn|bn|y|"
    "thousands|millions|months|mths|mos|years|yrs|year|days|12|1|one|ccy|lcy|%"
)
_WITHOUT_FILLERS = ("id", "obligor", "currency", "default_date")  # loan_amount is no loan's id
_BARE = {"amount", "amt", "amnt"}


@cache
def words_of(heading: str) -> tuple[str, ...]:
    """In lower case and without accents. They may be joined, as in ChgOffDate and LoanID."""
    text = unicodedata.normalize("NFKD", heading[:200])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return tuple(re.findall(r"[^\W\d_]+|\d+s?|%", text.casefold()))


def rank(heading: str, meaning: str) -> int | None:
    """How surely a heading has this meaning, from 0 for the surest; None if it has not."""
    core = words = words_of(heading)
    if meaning not in _WITHOUT_FILLERS:
        core = tuple(word for word in words if not (_FILLERS.fullmatch(word) or currency_in(word)))
    if not core and _BARE.isdisjoint(words):
        return None
    for place, form in enumerate(_FORMS[meaning]):
        if re.fullmatch(form.replace(" ", ""), "".join(core)):
            return place
    return None


def currency_in(heading: str) -> str | None:
    """The currency that a heading names by its code."""
    codes = (word.upper() for word in words_of(heading) if len(word) == 3)
    return next((code for code in codes if re.fullmatch(CURRENCY, code)), None)
