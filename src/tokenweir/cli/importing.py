"""`tokenweir import`"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tokenweir.accounting import imports
from tokenweir.accounting.ledger import Ledger
from tokenweir.cli import defaults, output

_MOST_NAMED = 20


class Format(StrEnum):
    tip = "tip"
    jsonl = "jsonl"
    csv = "csv"


def import_file(
    file: Annotated[Path, typer.Argument(help="One JSON row a line, an array of them, or CSV.")],
    format: Annotated[Format | None, typer.Option(case_sensitive=False, help="By default each row tells.")] = None,
    ignore_unknown: Annotated[bool, typer.Option("--ignore-unknown", help="Drop fields that no event has.")] = False,
    ledger: output.LedgerOption = None,
    prices: output.PricesOption = None,
) -> None:
    """Add a file's rows to a ledger. Repeating it adds nothing. Exits with 1 if any row is refused."""
    if not file.is_file():
        raise ValueError(f"there is no file at {file}")
    is_tip = None if format is None else format is Format.tip
    accepted = duplicates = refused = 0
    with (
        file.open("rb") as source,
        Ledger(defaults.ledger(ledger), create=True, prices=defaults.prices(prices)) as opened,
    ):
        for receipt, numbers in imports.load(opened, source, is_tip=is_tip, ignore_unknown=ignore_unknown):
            for rejection in receipt.rejected[: max(_MOST_NAMED - refused, 0)]:
                print(
                    f"tokenweir: row {numbers[rejection.index]}: {output.printable(rejection.error)}", file=sys.stderr
                )
            accepted, duplicates = accepted + receipt.accepted, duplicates + receipt.duplicates
            refused += len(receipt.rejected)
    print(f"{accepted:,} added, {duplicates:,} already there, {refused:,} refused.")
    raise typer.Exit(1 if refused else 0)
