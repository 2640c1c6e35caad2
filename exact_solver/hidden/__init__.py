"""Lines with hidden conditions: a policy on beliefs, and a proven bound.

Each hidden machine's beliefs are replaced by a few *points*, and each next belief by a mixture of
points that has the same mean. A model that *reveals* which point holds tells more than the line
does, so its optimum bounds every policy's gain. In it, a hidden machine is an ordinary one whose
conditions are the points, and the factored solver applies.
"""
