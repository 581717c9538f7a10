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

# These tune Ipopt's own algorithm or output.
_FAMILIES = (
    "accept_", "acceptable_", "adaptive_mu_", "alpha_", "barrier_", "bound_", "constr_",
    "corrector_", "dependency_", "derivative_test", "expect_infeasible_", "file_", "filter_",
    "hessian_", "jacobian_", "kappa_", "least_square_init_", "limited_memory_", "linear_scaling_",
    "linear_system_", "nlp_scaling_", "perturb_", "print_", "quality_function_", "recalc_y",
    "residual_", "resto", "sigma_", "slack_", "soft_resto_", "theta_", "tiny_step_", "warm_start_",
    "watchdog_", *(f"{solver}_" for solver in OTHER_LINEAR_SOLVERS),
)  # fmt: skip
_NAMES = frozenset({
    "check_derivatives_for_naninf", "chi_cup", "chi_hat", "chi_tilde", "compl_inf_tol",
    "debug_print_level", "delta", "delta_y_max", "diverging_iterates_tol", "dual_inf_tol",
    "epsilon_c", "eta_min", "eta_penalty", "eta_phi", "evaluate_orig_obj_at_resto_trial",
    "fast_des_fact", "fast_step_computation", "findiff_perturbation", "first_hessian_perturbation",
    "fixed_mu_oracle", "fixed_variable_treatment", "gamma_hat", "gamma_phi", "gamma_theta",
    "gamma_tilde", "grad_f_constant", "gradient_approximation", "halt_on_ampl_error",
    "honor_original_bounds", "hsllib", "inexact_algorithm", "inf_pr_output", "jac_c_constant",
    "jac_d_constant", "line_search_method", "magic_steps", "max_filter_resets",
    "max_hessian_perturbation", "max_refinement_steps", "max_resto_iter", "max_soc",
    "max_soft_resto_iters", "mehrotra_algorithm", "min_alpha_primal", "min_hessian_perturbation",
    "min_refinement_steps", "mu_allow_fast_monotone_decrease", "mu_linear_decrease_factor",
    "mu_max", "mu_max_fact", "mu_min", "mu_oracle", "mu_strategy", "mu_superlinear_decrease_power",
    "mu_target", "mult_diverg_feasibility_tol", "mult_diverg_y_tol", "neg_curv_test_reg",
    "neg_curv_test_tol", "never_use_fact_cgpen_direction", "never_use_piecewise_penalty_ls",
    "nu_inc", "nu_init", "num_linear_variables", "obj_max_inc", "obj_scaling_factor", "pardisolib",
    "pen_des_fact", "pen_init_fac", "pen_theta_max_fact", "penalty_init_max", "penalty_init_min",
    "penalty_max", "penalty_update_compl_tol", "penalty_update_infeasibility_tol",
    "piecewisepenalty_gamma_infeasi", "piecewisepenalty_gamma_obj", "point_perturbation_radius",
    "replace_bounds", "required_infeasibility_reduction", "rho", "s_max", "s_phi", "s_theta", "sb",
    "skip_corr_if_neg_curv", "skip_corr_in_monotone_mode", "skip_finalize_solution_call",
    "soc_method", "start_with_resto", "suppress_all_output", "tau_min", "timing_statistics",
    "vartheta", "wantsol",
})  # fmt: skip


def is_ipopt_option(name: str) -> bool:
    return name in _NAMES or name.startswith(_FAMILIES)
