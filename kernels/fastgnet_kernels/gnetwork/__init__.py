"""Solvers of q = min(1, λ⁺ / (μ + λ⁻)), where λ± = Λ± + (q μ) P±."""
