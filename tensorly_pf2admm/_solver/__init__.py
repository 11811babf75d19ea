"""AO-ADMM for PARAFAC2: a pure step from state to state, and the loop that drives it.

The solver minimises ``Σ_i ‖X_i − B_i diag(a_i) Cᵀ‖² + g_0(A) + Σ_i g_1(B_i) + g_2(C)`` subject to
``B_i = P_i B`` and ``P_iᵀ P_i = I``. Each g is a sum of penalties and constraints, known by their
proximal operators (*prox*). The algorithm is that of Roald, Schenker, Cohen and Acar, here called
*the paper*. Its slices are ours transposed, and its symbols map to ours as follows.

    the paper   here   mode   name in the code   shape in the code
    D_k         a_i    0      amounts            (1, runs, rank, slices)
    B_k         B_i    1      evolving           (slices, runs, rank, rows), for each bucket
    Δ_B         B      1      blueprint          (1, runs, rank, rank)
    A           C      2      loadings           (1, runs, rank, columns)
    Z           Z      any    auxiliaries        that of the mode's factor
    μ           μ      any    duals              that of the mode's factor
    ρ           ρ      any    rho                (matrices, runs, rank, 1)

Factors are thus stored transposed, as *columns*. The first axis counts *matrices*, of which mode 1
has one for each slice and the other modes have one. Slices of similar length are padded with zeros
into a *bucket*, and a `Stack` holds one tensor for each bucket. The second axis counts *runs*,
which are different starts that take their steps together as a *batch*.

A *split* is one ADMM constraint ``factor = Z``, with its own Z and μ. Its *gap* is the relative
distance between the two. A *step* is one outer iteration, and the *merit* is the augmented
Lagrangian, by which steps are compared.

To read the solver, begin with `state.py` and `problem.py`, which hold what changes and what does
not. Then read `aoadmm/sweep.py`, which is the paper's iteration, `step.py`, which adds the
accelerations and the stopping test to it, and `driver.py`, which repeats the step.
"""
