// Reads a warm start: the twin of `read_start` in solver/xla/solver.py.
#pragma once

#include "solve/direction.h"
#include "solve/working_set.h"

namespace factorqp {

// Writes the θ and λ of one period. A multiplier may act only on a finite bound.
template <class T>
void read_start(const WorkingSet<T>& set, const T* prices, const T* duals, const T* row_upper,
                T* theta, T* lambda) {
  const Problem<T>& p = *set.problem;
  set.matrix.cholesky.solve(prices, theta);
  for (int j = 0; j < p.m; ++j) {
    const T dual = within(or_zero(duals[j]), p.penalty(j));
    lambda[j] = std::isfinite(dual > 0 ? row_upper[j] : p.row_lower[j]) ? dual : 0;
  }
}

}  // namespace factorqp
