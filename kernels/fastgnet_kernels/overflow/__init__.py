"""The overflow traffic equation λ = α + (λ ∧ μ) P + (λ − μ)⁺ Q."""
