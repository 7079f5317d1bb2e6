"""Statement items, and the ratios that follow from them. No ratio depends on the currency unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmon.monitors.batch import Columns, Floats

BALANCES = {
    "total_assets": "Total assets",
    "current_assets": "Current assets",
    "inventory": "Inventory",
    "receivables": "Receivables",
    "total_liabilities": "Total liabilities",
    "current_liabilities": "Current liabilities",
    "long_term_debt": "Long-term debt",
    "retained_earnings": "Retained earnings",
    "market_value": "Market value of the equity",
}
FLOWS = {
    "net_sales": "Net sales",
    "cost_of_goods_sold": "Cost of goods sold",
    "gross_profit": "Net sales less the cost of goods sold",
    "operating_expenses": "All operating costs, with the cost of goods but not depreciation",
    "ebitda": "Earnings before interest, tax, depreciation and amortisation",
    "depreciation_amortization": "Depreciation and amortisation",
    "ebit": "Earnings before interest and tax",
    "net_income": "Net income",
}
ITEMS = BALANCES | FLOWS

# In each, the first item is the sum of the other two, so any two give the third.
_IDENTITIES = (
    ("net_sales", "cost_of_goods_sold", "gross_profit"),
    ("net_sales", "operating_expenses", "ebitda"),
    ("ebitda", "ebit", "depreciation_amortization"),
)
# What stands for a division by zero: past every real ratio, yet safe to compute with.
_EXTREME = 1e9


class Ratio(NamedTuple):
    """Each side is an item, less any further ones: "current_assets - inventory"."""

    numerator: str
    denominator: str

    @property
    def items(self) -> list[str]:
        return [name for side in self for name in side.split(" - ")]

    @property
    def flow_power(self) -> int:
        """1 if it grows with the time that a statement covers, -1 if it shrinks, else 0."""
        above, below = (side.partition(" ")[0] in FLOWS for side in self)
        return above - below


_CASH = "current_assets - inventory - receivables"
RATIOS = {
    "return_on_assets": Ratio("net_income", "total_assets"),
    "ebit_to_assets": Ratio("ebit", "total_assets"),
    "nonoperating_income_to_assets": Ratio("net_income - ebit", "total_assets"),
    "retained_earnings_to_assets": Ratio("retained_earnings", "total_assets"),
    "net_margin": Ratio("net_income", "net_sales"),
    "gross_margin": Ratio("gross_profit", "net_sales"),
    "ebitda_margin": Ratio("ebitda", "net_sales"),
    "overheads_to_sales": Ratio("operating_expenses - cost_of_goods_sold", "net_sales"),
    "liabilities_to_assets": Ratio("total_liabilities", "total_assets"),
    "long_term_debt_to_assets": Ratio("long_term_debt", "total_assets"),
    "other_liabilities_to_assets": Ratio(
        "total_liabilities - current_liabilities - long_term_debt", "total_assets"
    ),
    "long_term_debt_to_liabilities": Ratio("long_term_debt", "total_liabilities"),
    "current_to_total_liabilities": Ratio("current_liabilities", "total_liabilities"),
    "ebitda_to_liabilities": Ratio("ebitda", "total_liabilities"),
    "working_capital_to_assets": Ratio("current_assets - current_liabilities", "total_assets"),
    "current_ratio": Ratio("current_assets", "current_liabilities"),
    "quick_ratio": Ratio("current_assets - inventory", "current_liabilities"),
    "cash_to_assets": Ratio(_CASH, "total_assets"),
    "cash_to_liabilities": Ratio(_CASH, "total_liabilities"),
    "receivables_to_current_liabilities": Ratio("receivables", "current_liabilities"),
    "current_liabilities_to_sales": Ratio("current_liabilities", "net_sales"),
    "asset_turnover": Ratio("net_sales", "total_assets"),
    "inventory_to_sales": Ratio("inventory", "net_sales"),
    "receivables_to_sales": Ratio("receivables", "net_sales"),
    "inventory_to_assets": Ratio("inventory", "total_assets"),
    "current_to_total_assets": Ratio("current_assets", "total_assets"),
    "depreciation_to_assets": Ratio("depreciation_amortization", "total_assets"),
    "depreciation_to_fixed_assets": Ratio(
        "depreciation_amortization", "total_assets - current_assets"
    ),
    "market_value_to_liabilities": Ratio("market_value", "total_liabilities"),
    "market_value_to_assets": Ratio("market_value", "total_assets"),
    "earnings_yield": Ratio("net_income", "market_value"),
    "sales_to_market_value": Ratio("net_sales", "market_value"),
    "retained_earnings_to_market_value": Ratio("retained_earnings", "market_value"),
    "current_liabilities_to_market_value": Ratio("current_liabilities", "market_value"),
    "long_term_debt_to_market_value": Ratio("long_term_debt", "market_value"),
}


def compute_ratios(names: Sequence[str], readings: Columns) -> Floats:
    """(n, ratios): each as the reading gives it, else from its items, else NaN."""
    ratios = np.column_stack([readings[name] for name in names])
    if "total_assets" not in readings.names:
        return ratios
    items = _completed_items(readings)
    for column, name in zip(ratios.T, names, strict=True):
        if name in RATIOS:
            sides = (_side(side, items) for side in RATIOS[name])
            np.copyto(column, _divide(*sides), where=np.isnan(column))
    return ratios


def flow_powers(names: Sequence[str]) -> Floats:
    return np.array([RATIOS[name].flow_power if name in RATIOS else 0.0 for name in names])


def annualise(ratios: Floats, powers: Floats, months: Floats) -> None:
    """Restate in place, as if each statement covered twelve months."""
    ratios[:, powers > 0] *= (12 / months)[:, None]
    ratios[:, powers < 0] *= (months / 12)[:, None]


def _completed_items(readings: Columns) -> dict[str, Floats]:
    items = {name: readings[name].copy() for name in ITEMS}
    # There and back, since one identity may supply what another needs.
    for names in (*_IDENTITIES, *_IDENTITIES[1::-1]):
        whole, first, second = (items[name] for name in names)
        np.copyto(whole, first + second, where=np.isnan(whole))
        np.copyto(first, whole - second, where=np.isnan(first))
        np.copyto(second, whole - first, where=np.isnan(second))
    return items


def _side(expression: str, items: dict[str, Floats]) -> Floats:
    first, *others = expression.split(" - ")
    total = items[first]
    for name in others:
        total = total - items[name]
    # What rounding leaves of a difference depends on the currency unit.
    return np.where(np.abs(total) < 1e-12 * np.abs(items[first]), 0.0, total) if others else total


def _divide(numerator: Floats, denominator: Floats) -> Floats:
    """A negative denominator counts as zero, so a loss on negative sales is no profit."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        quotient = numerator / np.where(denominator <= 0, 0.0, denominator)
    quotient[(numerator == 0) & (denominator <= 0)] = 0.0
    return np.clip(quotient, -_EXTREME, _EXTREME)
