"""Analytic functions with their first two derivatives."""

import numpy as np


class Jet:
    """f, f′ and f″ at some points."""

    def __init__(self, f, df=0.0, ddf=0.0):
        self.f, self.df, self.ddf = f, df, ddf

    def __add__(self, other):
        other = other if isinstance(other, Jet) else Jet(other)
        return Jet(self.f + other.f, self.df + other.df, self.ddf + other.ddf)

    def __sub__(self, other):
        return self + other * -1

    def __mul__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.f * other, self.df * other, self.ddf * other)
        return Jet(
            self.f * other.f,
            self.df * other.f + self.f * other.df,
            self.ddf * other.f + 2 * self.df * other.df + self.f * other.ddf,
        )

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None

    def _chain(self, g, dg, ddg):
        return Jet(g, dg * self.df, ddg * self.df**2 + dg * self.ddf)

    def exp(self):
        value = np.exp(self.f)
        return self._chain(value, value, value)

    def log(self):
        return self._chain(np.log(self.f), 1 / self.f, -1 / self.f**2)

    def __pow__(self, n):
        value = self.f**n
        return self._chain(value, n * value / self.f, n * (n - 1) * value / self.f**2)


def mirrored(function, z):
    """The function's image in the real axis: the conjugate of f(z̄)."""
    own = function(Jet(np.conj(z.f), np.conj(z.df), np.conj(z.ddf)))
    return Jet(np.conj(own.f), np.conj(own.df), np.conj(own.ddf))
