"""Values of states as sums of small tables, and one period's look ahead with them.

The line is a row of *sites*: stage 0, the buffer after it, stage 1, and so on, up to the last stage
or its store. A *window* is a few sites, and h(state) is the sum of one table for each window. Given
the flows, the stages move independently, so E h(next) is such a sum too. Nothing here grows faster
than the number of stages. The bound, the planned policy and the narrow interval of a simulated gain
all rest on it.
"""
