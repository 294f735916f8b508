"""The plan between two slices: the paper's static QOT solver (Appendix B.8), for millions of cells.

`problem` states what is minimised. `frank_wolfe.loop` has the paper's three steps, and `solve` runs
them on ever larger samples of the cells. Step 1, the gradient, is in `gradient`. Step 2, a linear
transport problem, is in `frank_wolfe.sparse`, which takes its edges from `pricing` and solves on
them with `sinkhorn`. `frank_wolfe.paper` is the paper's own version of both steps.

The symbols are the paper's where it has one:

    n, m    The numbers of source and target cells (M and N in the paper). A source cell x_i is a
            row of the plan, and a target cell y_j is a column.
    a, b    The masses of the rows and of the columns, which each sum to 1.
    Γ, Π    The current plan, and the plan that Step 2 finds.
    Q, G    The objective and its gradient.
    c       The cost of Step 2: G, less terms that depend on the row or on the column alone.
    f, g    The dual potentials of the rows and the columns. The reduced cost c_ij − f_i − g_j
            is zero where an optimal Π has mass, and is nowhere negative.
    ε       The weight of the entropy in Sinkhorn (τ in the paper).
"""
