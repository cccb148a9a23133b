"""The two benchmark papers' equations, typed from the papers, with no use of the framework."""

import math


def sporogony(beta4=0.08, Gl0=300.0, xi=0.8):
    def rates(t, y):
        GlM, GlF, GM, GF, Z, T, O, S = y
        k = min(max((t - (10 - 1e-5)) / 2e-5, 0), 1) / 8
        f = beta4 * GM * GF / (1 + xi * 11 * math.exp(-10 / 3 * t))
        return [
            -96 * GlM,
            -288 * GlF,
            8 * 0.39 * 96 * GlM - 72 * GM - f,
            288 * GlF - 57.6 * GF - f,
            f - (1 + 24 / 19) * Z,
            24 / 19 * Z - 2 * T,
            0.6 * T - k * O,
            600 * k * O - S / 6,
        ]

    return rates, [0.25 * Gl0, 0.75 * Gl0, 0, 0, 0, 0, 0, 0]


def transmission_blocking(alpha_h=0.75, p_e=0.97, beta_vh=0.022, beta_hv=0.24, b=0.33):
    mu_h, mu_v, omega_h, sigma_h = 4.5e-5, 0.0477, 0.6 * 0.15, 0.4 * 0.15

    def rates(t, y):
        Sh, Eh, Ih, Th, Ph, Rh, Sv, Ev, Iv = y
        Nh = Sh + Eh + Ih + Th + Ph + Rh
        to_human = beta_vh * b * Iv / Nh
        to_vector = beta_hv * b * (0.001 * Eh + 0.05 * Rh + 0.08 * Th + Ih) / Nh
        return [
            5 + 0.005 * Rh + 0.05 * Ph - (to_human + mu_h) * Sh,
            to_human * Sh - (0.1 + mu_h) * Eh,
            0.1 * Eh + (1 - p_e) * omega_h * Th - (1.8e-3 + 3.5e-3 + alpha_h + mu_h) * Ih,
            alpha_h * Ih - (p_e * 0.2 + (1 - p_e) * (omega_h + sigma_h) + mu_h) * Th,
            p_e * 0.2 * Th - (0.05 + mu_h) * Ph,
            3.5e-3 * Ih + (1 - p_e) * sigma_h * Th - (0.005 + mu_h) * Rh,
            10 - (to_vector + mu_v) * Sv,
            to_vector * Sv - (0.08 + mu_v) * Ev,
            0.08 * Ev - mu_v * Iv,
        ]

    return rates, [100_000, 0, 100, 0, 0, 0, 200, 0, 10]
