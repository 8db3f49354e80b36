"""Log-likelihood terms from which importance sampling gives the right leave-one-out scores.

With a latent value for each observation, p(yᵢ | ηᵢ) varies far too much between draws. For any
part r of the unknowns, E[1 / p(yᵢ | r, y₋ᵢ)] = 1 / p(yᵢ | y₋ᵢ) as well, so the terms here integrate
out as much as is cheap (Vehtari et al. 2016).
"""
