"""Ipopt's option names, so that a script written for it runs while a typing slip is caught."""

SYNONYMS = {
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
    "maxit": "max_iter",
    "outlev": "print_level",
}
OTHER_LINEAR_SOLVERS = (
    "ma27", "ma57", "ma77", "ma86", "ma97", "mumps", "pardiso", "pardisomkl", "spral", "wsmp",
)  # fmt: skip

# These tune Ipopt's own algorithm or output, and leave the problem as it is.
_FAMILIES = (
    "accept_", "acceptable_", "adaptive_mu_", "alpha_", "barrier_", "bound_", "constr_",
    "corrector_", "dependency_", "derivative_test", "expect_infeasible_", "file_", "filter_",
    "hessian_", "jacobian_", "kappa_", "least_square_init_", "limited_memory_", "linear_scaling_",
    "linear_system_", "nlp_scaling_", "perturb_", "print_", "quality_function_", "recalc_y",
    "residual_", "resto", "sigma_", "slack_", "soft_resto_", "theta_", "tiny_step_", "warm_start_",
    "watchdog_", *(f"{solver}_" for solver in OTHER_LINEAR_SOLVERS),
)  # fmt: skip
_NAMES = frozenset({
    "check_derivatives_for_naninf", "compl_inf_tol", "diverging_iterates_tol", "dual_inf_tol",
    "evaluate_orig_obj_at_resto_trial", "fast_step_computation", "first_hessian_perturbation",
    "fixed_mu_oracle", "fixed_variable_treatment", "gamma_phi", "gamma_theta", "grad_f_constant",
    "halt_on_ampl_error", "honor_original_bounds", "hsllib", "inf_pr_output", "jac_c_constant",
    "jac_d_constant", "line_search_method", "max_filter_resets", "max_hessian_perturbation",
    "max_refinement_steps", "max_resto_iter", "max_soc", "max_soft_resto_iters",
    "mehrotra_algorithm", "min_hessian_perturbation", "min_refinement_steps",
    "mu_allow_fast_monotone_decrease", "mu_linear_decrease_factor", "mu_max", "mu_max_fact",
    "mu_min", "mu_oracle", "mu_strategy", "mu_superlinear_decrease_power", "mu_target",
    "neg_curv_test_reg", "neg_curv_test_tol", "obj_max_inc", "obj_scaling_factor", "output_file",
    "pardisolib", "required_infeasibility_reduction", "s_max", "sb", "soc_method",
    "start_with_resto", "tau_min", "timing_statistics", "wantsol",
})  # fmt: skip


def is_ipopt_option(name: str) -> bool:
    return name in _NAMES or name.startswith(_FAMILIES)
