"""From NumPy expressions on one particle to a numba loop over many. It knows no model.

`values`, `dispatch`, `functions` and `reductions` give the expressions their meaning, in an `algebra`: `graph` records
them, and `eager` evaluates them in NumPy. A graph is a list of `nodes`, with its `tables` beside it, and
`validation` bounds it. `schedule` and `codegen` write it as source, and `program` compiles and runs that.
"""

from islandpf.compiler import dispatch, values

values.Value.numpy = dispatch
