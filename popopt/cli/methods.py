"""popopt methods"""

from __future__ import annotations

import popopt
from popopt.cli.console import say


def methods() -> None:
    """List the methods and the rounders, with what each supports and its options."""
    for title, table in (("Methods (--method)", popopt.methods()), ("Rounders (--rounding)", popopt.rounders())):
        print(title)
        indent = " " * (max(map(len, table.index)) + 4)
        for name, row in table.iterrows():
            say(f"  {name}".ljust(len(indent)) + row["summary"], indent)
            if row.get("supports"):
                say(f"{indent}Supports {row['supports']}.", indent)
            if row["options"]:
                say(f"{indent}Options: {', '.join(f'{key}={value}' for key, value in row['options'].items())}", indent)
        print()
