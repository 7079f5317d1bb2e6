"""Simulated yearly statements. The first company borrows, loses money, and is then rescued."""

from collections.abc import Iterator

import numpy as np

from kalmon.monitors.batch import Floats
from kalmon.monitors.finance.schema import LABEL, YEAR_S
from kalmon.monitors.monitor import Row

YEARS = 24
# The first company's strain, from 0 to 1, year by year. Its worst year is labelled.
_STRAIN = np.interp(np.arange(YEARS), [5, 11, 12, 17], [0.0, 1.0, 0.8, 0.0])


def simulate_reports(start: float, entities: int, seed: int) -> Iterator[Row]:
    random = np.random.default_rng(seed)
    assets = np.exp(random.uniform(4, 9, entities))
    character = random.uniform(-1, 1, (4, entities))
    mood = np.zeros((4, entities))
    for year in range(YEARS):
        mood = 0.7 * mood + random.uniform(-0.3, 0.3, mood.shape)
        strain = np.zeros(entities)
        strain[:1] = _STRAIN[year]
        assets *= 1.05 - 0.25 * strain + 0.03 * mood[0]
        items = _statement(strain, character + mood)
        columns = {name: np.round(share * assets, 3).tolist() for name, share in items.items()}
        for number in range(entities):
            yield {
                "entity": f"company-{number + 1:02d}",
                "time": start + year * YEAR_S,
                **{name: column[number] for name, column in columns.items()},
                LABEL: int(strain[number] == 1),
            }


def _statement(strain: Floats, traits: Floats) -> dict[str, Floats]:
    """The items as shares of total assets."""
    profit, debt, turnover, price = traits
    sales = 1.05 + 0.15 * turnover - 0.1 * strain
    cost = sales * (0.6 - 0.02 * profit + 0.22 * strain)
    expenses = cost + sales * (0.23 + 0.02 * strain)
    depreciation = 0.04 + 0.02 * strain
    ebit = sales - expenses - depreciation
    current_liabilities = 0.18 + 0.02 * debt + 0.45 * strain**2
    long_term_debt = 0.14 + 0.04 * debt + 0.25 * strain
    pretax = ebit - 0.07 * long_term_debt - 0.2 * strain**2
    return {
        "total_assets": np.ones_like(strain),
        "current_assets": 0.48 + 0.03 * turnover - 0.14 * strain,
        "inventory": 0.12 * sales + 0.05 * strain,
        "receivables": (0.15 - 0.04 * strain) * sales,
        "total_liabilities": current_liabilities + long_term_debt + 0.07,
        "current_liabilities": current_liabilities,
        "long_term_debt": long_term_debt,
        "retained_earnings": 0.35 - 0.05 * debt - 0.85 * strain,
        "market_value": 1.5 * np.exp(0.2 * price - 3.8 * strain),
        "net_sales": sales,
        "cost_of_goods_sold": cost,
        "gross_profit": sales - cost,
        "operating_expenses": expenses,
        "ebitda": sales - expenses,
        "depreciation_amortization": depreciation,
        "ebit": ebit,
        "net_income": pretax - 0.3 * np.maximum(pretax, 0),
    }
