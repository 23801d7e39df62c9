"""Running designs: when, where, with which inverters, and what becomes of them.

Besides these names, the command line uses the module `reproduce`.
"""

from operator_service._designing.background import designing, designing_apart
from operator_service._designing.processes import die_with_parent

__all__ = ["designing", "designing_apart", "die_with_parent"]
