"""The mark of a value that holds whatever the solvers did.

Only `copocone.checks` may import this module, and import-linter holds that. The type checker refuses a plain bool in
its place. So code outside the gate can pass the mark on or drop it, but cannot make one.
"""

from typing import NewType

Safe = NewType("Safe", bool)
SAFE = Safe(True)
