"""A proven bound on every policy's gain, for a line of any size.

For any function h of the state,

    g* <= max over states and decisions of (reward + E h(next) - h).

Here h is a sum of tables within windows (see `buffer_env.approximation`), which makes that maximum
a dynamic programme along the line. It is convex in the tables, and `descent` lowers it. Whatever
tables come out, their exact maximum is a proof.

No policy changes how often each time and each demand rate comes. So with those, the bound is the
long-run mean of each one's own maximum: see `knots`.
"""
