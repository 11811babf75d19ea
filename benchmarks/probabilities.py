"""Nominal against simulated rates, for every probability that the package states."""

import numpy as np

from . import bootstrap_rates, calibration_rates, outlier_rates, reporting

LEAST_COVERAGE = 0.9
"""A 95% interval must cover at least this share, in every design."""
MOST_ERRORS = 2
"""A false alarm or a missed detection may be at most so many times as common as is stated."""


def holds(nominal, simulated):
    return simulated >= LEAST_COVERAGE if nominal > 0.5 else simulated <= MOST_ERRORS * nominal


def summary(rows):
    """A row for each statement, from rows for each statement and design."""
    for statement in dict.fromkeys(row["statement"] for row in rows):
        own = [row for row in rows if row["statement"] == statement]
        nominal, rates = own[0]["nominal"], np.array([row["simulated"] for row in own])
        worst = own[rates.argmin() if nominal > 0.5 else rates.argmax()]
        yield {
            "statement": statement,
            "nominal": f"{nominal:.1%}",
            "designs": len(own),
            "median": f"{np.median(rates):.1%}",
            "worst": f"{worst['simulated']:.1%}",
            "worst design": worst["design"],
            "holds": "yes" if holds(nominal, worst["simulated"]) else "no",
        }


def main():
    parser = reporting.parser(__doc__)
    parts = "calibration", "outliers", "bootstrap"
    parser.add_argument(
        "--only",
        choices=[*parts, "cost"],
        help="one part of the table; or cost, which times a resample against a default call",
    )
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of studies")
    parser.add_argument("--each", action="store_true", help="also print each design's rates")
    args = parser.parse_args()
    if args.only == "cost":
        reporting.table(list(bootstrap_rates.cost_rows(reporting.timed)), args.out, "resample_cost")
        return

    def scaled(count):
        return max(round(args.scale * count), 1)

    makers = {
        "calibration": lambda: calibration_rates.rows(scaled(300)),
        "outliers": lambda: outlier_rates.rows(scaled(30)),
        "bootstrap": lambda: bootstrap_rates.rows(scaled(10), n_resamples=25),
    }
    rows = [row for part in parts if args.only in (None, part) for row in makers[part]()]
    if args.each:
        reporting.table(rows, args.out, "probabilities_by_design")
    reporting.table(list(summary(rows)), args.out, "probabilities")


if __name__ == "__main__":
    main()
