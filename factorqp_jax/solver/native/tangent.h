// The linear system behind every derivative, on the free variables: the twin of ../tangent.py.
#pragma once

#include "working_set.h"

namespace factorqp {

template <class T>
class Tangent {
 public:
  explicit Tangent(const Problem<T>& p)
      : set_(p.n, p.q, p.m, p.dense),
        weights_(p.n),
        force_(p.n),
        v_(p.n),
        dv_(p.n),
        scores_(p.n),
        z_(set_.k, 0),
        dz_(set_.stride, 0),
        totals_(set_.stride, 0) {}

  // `rhs` and `out` are packed points: values, exposures, prices and duals.
  void solve(const Problem<T>& p, bool solved, const bool* free, const bool* active, const T* rhs,
             T* out) {
    constexpr T eps = Precision<T>::eps;
    constexpr int kMaxRefinements = 20;
    const int q = p.q, k = set_.k;
    std::fill_n(out, p.n + q + k, 0);
    if (!solved) return;
    const T *rhs_exposures = rhs + p.n, *wanted = rhs + p.n + q;
    factorise(p, free, active);
    const Index count = set_.count;

    set_.matrix.spread(rhs_exposures, nullptr, force_);
    for (Index i = 0; i < count; ++i) force_[i] += rhs[set_.source[i]];
    std::fill_n(v_.at(), set_.filled(), 0);
    std::fill_n(z_.at(), k, 0);
    T last = kInf<T>;
    for (int step = 0; step <= kMaxRefinements; ++step) {
      set_.matrix.scores(z_, scores_);
      for (Index i = 0; i < count; ++i)
        v_[i] += dv_[i] = weights_[i] * (force_[i] - scores_[i] - set_.diagonal[i] * v_[i]);
      mismatch(wanted, totals_);
      set_.matrix.root.transposed_times(totals_, dz_);
      for (int j = 0; j < k; ++j) dz_[j] = j < q ? dz_[j] - z_[j] : totals_[j];
      set_.factor.solve(dz_);
      set_.matrix.scores(dz_, scores_);
      for (int j = 0; j < k; ++j) z_[j] += dz_[j];
      T change = 0, size = 0;
      for (Index i = 0; i < count; ++i) {
        v_[i] -= weights_[i] * scores_[i];
        change = larger(change, std::abs(dv_[i] - weights_[i] * scores_[i])),
        size = larger(size, std::abs(v_[i]));
      }
      if (step && !(change > std::pow(eps, T(0.75)) * size && change < T(0.9) * last)) break;
      last = change;
    }

    for (Index i = 0; i < count; ++i) out[set_.source[i]] = v_[i];
    mismatch(wanted, totals_);
    std::copy_n(totals_.at(), q, out + p.n);
    const T* prices = set_.matrix.prices(z_);
    for (int j = 0; j < q; ++j) out[p.n + q + j] = prices[j] - rhs_exposures[j];
    std::copy_n(z_.at(q), p.m, out + p.n + 2 * q);
  }

 private:
  void factorise(const Problem<T>& p, const bool* free, const bool* active) {
    constexpr T eps = Precision<T>::eps;
    set_.open(p);
    Index count = 0;
    for (Index i = 0; i < p.n; ++i) set_.source[count] = i, count += free[i];
    // The rows are scattered, so ask for all of them before reading the first.
    for (Index i = 0; i < count; ++i) {
      const T* row = p.loadings + Index(set_.source[i]) * p.q;
      __builtin_prefetch(row), __builtin_prefetch(row + p.q - 1),
          __builtin_prefetch(p.specific_var + set_.source[i]);
    }
    set_.gather(0, count);
    for (Index i = 0; i < count; ++i) {
      const T level = set_.diagonal[i] > 0 ? Precision<T>::negligible : std::sqrt(eps);
      weights_[i] =
          1 / larger(set_.diagonal[i],
                     level * larger(set_.factor_vol[i] * set_.factor_vol[i], set_.least_var));
    }
    std::fill(weights_.at(count), weights_.at(set_.filled()), 0);
    set_.matrix.hessian(weights_, set_.factor.matrix());
    for (int j = 0; j < p.m; ++j) {
      set_.factor.floor[p.q + j] = active[j] ? 0 : kInf<T>;
      set_.factor.drop[p.q + j] = 64 * eps * set_.factor.diagonal(p.q + j);
    }
    set_.factor.factorise();
  }

  // out = (Bᵀv, C v) - wanted.
  void mismatch(const T* wanted, T* out) {
    set_.matrix.totals(v_, out);
    for (int j = 0; j < set_.k; ++j) out[j] -= wanted[j];
  }

  WorkingSet<T> set_;
  Buffer<T> weights_, force_, v_, dv_, scores_, z_, dz_, totals_;
};

}  // namespace factorqp
