"""Someone else's code as a policy.

A `Member` sits in a `Seat`: that of the whole line, or of one stage in a team. A `View` shows it
the state, `calls` calls its function, and `outputs` reads what that gives. What the user did not
declare, `undeclared` has to find out. `AskedPolicy` joins the members' choices.
"""
