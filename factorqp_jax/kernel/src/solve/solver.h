// Solves one scenario: checks its data, runs the rounds, and writes the result. It is the twin of
// solver/xla/solver.py.
#pragma once

#include "ffi/routines.h"
#include "solve/set_growth.h"
#include "solve/start.h"

namespace factorqp {

template <class T>
class Solver final : public Solving<T> {
 public:
  SELDOM explicit Solver(const Problem<T>& p)
      : set_(p),
        dual_(set_, p.n),
        rounds_(dual_),
        growth_(set_, dual_, rounds_, p.n),
        given_(p.n) {}

  Verdict<T> solve(const Problem<T>& p, const Control<T>& control, const Point<T>& out, T* proof,
                   T* const* parts, const Upcoming<T>& next) override {
    const bool valid_cov = set_.open(p);
    set_.matrix.prefetch(next);
    Verdict<T> verdict{control.fault ? control.fault : valid_cov ? kNone : kBadFactorCov};
    if (!verdict.cause) verdict = check_and_iterate(p, control, out.values);
    verdict.aversion = set_.aversion;

    for (int j = 0; j < p.m; ++j) proof[j] = j == verdict.row;
    if (verdict.cause == kConflict && !control.fault) dual_.certificate.sparse_proof(proof);
    for (int j = 0; parts && j < set_.segments.count; ++j)
      std::copy_n(dual_.values.at(j * set_.segments.span), p.n, parts[j]);
    if (has_no_answer(verdict.cause)) {
      out.blank(p.n, p.q, p.m);
      return verdict;
    }
    const T *weights = dual_.certificate.weights, *z = rounds_.newton.z;
    for (Index i = 0; i < set_.count; ++i) out.values[set_.source[i]] = weights[i];
    std::copy_n(dual_.certificate.totals.at(), p.q, out.exposures);
    std::copy_n(set_.matrix.prices(z), p.q, out.prices);
    std::copy_n(z + p.q, p.m, out.duals);
    verdict.specific = set_.specific(weights);
    verdict.residual = rounds_.residual;
    return verdict;
  }

 private:
  Verdict<T> check_and_iterate(const Problem<T>& p, const Control<T>& control, T* values) {
    const bool grows = growth_.open(p);
    if (!grows) set_.gather_all();
    Verdict<T> verdict = set_.check(control.tol);
    if (verdict.cause)
      return all_within(p.loadings, p.n * p.q) ? verdict : Verdict<T>{kBadLoadings};

    T* z = rounds_.newton.z;
    rounds_.reset();
    if (control.prices) read_start(set_, control.prices, control.duals, p.row_upper, z, z + p.q);
    verdict.cause = grows ? growth_.solve(control, values) : solve_on_all(p, control);
    verdict.iterations = rounds_.newton.iterations;
    verdict.work = rounds_.newton.work;
    return verdict;
  }

  Cause solve_on_all(const Problem<T>& p, const Control<T>& control) {
    if (!all_within(set_.factor_vol.at(), p.n)) return kBadLoadings;
    set_.sum_outside(nullptr);
    // As one loop, these two compile to masked loads from a null pointer, which are very slow.
    std::fill_n(given_.at(), set_.filled(), 0);
    if (control.values)
      std::transform(control.values, control.values + p.n, given_.at(), or_zero<T>);
    set_.each_part([&](Index i, Index at) {
      store(dual_.values.at(at),
            clip(load(given_.at(i)), set_.segments.low(at), set_.segments.high(at)));
    });
    return solve_on_set(set_, dual_, rounds_, control);
  }

  WorkingSet<T> set_;
  Dual<T> dual_;
  Rounds<T, Dual<T>> rounds_;
  SetGrowth<T> growth_;
  Buffer<T> given_;  // the start's weights
};

}  // namespace factorqp
