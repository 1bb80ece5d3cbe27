// The linear system behind every derivative, on the free variables: the twin of
// solver/xla/tangent.py.
#pragma once

#include "ffi/routines.h"
#include "solve/working_set.h"

namespace factorqp {

template <class T>
class Tangent final : public Differentiating<T> {
  using Limits = Thresholds<T>;

 public:
  SELDOM explicit Tangent(const Problem<T>& p)
      : set_(p),
        weights_(p.n),
        force_(p.n),
        v_(p.n),
        dv_(p.n),
        scores_(p.n),
        z_(set_.k, 0),
        dz_(set_.stride, 0),
        totals_(set_.stride, 0) {}

  void solve(const Problem<T>& p, const System<T>& system, const Point<T>& out) override {
    constexpr T eps = Thresholds<T>::eps;
    const int q = p.q, k = set_.k;
    std::fill_n(out.values, p.n, 0);
    std::fill_n(out.duals, p.m, 0);
    std::fill_n(out.exposures, q, 0);
    std::fill_n(out.prices, q, 0);
    if (!system.solved) return;
    factorise(p, system);
    const Index count = set_.count;

    std::copy_n(system.rhs.exposures, q,
                totals_.at());  // which may be read in whole vectors
    set_.matrix.spread(totals_, nullptr, force_);
    for (Index i = 0; i < count; ++i) force_[i] += system.rhs.values[set_.source[i]];
    std::fill_n(v_.at(), set_.filled(), 0);
    std::fill_n(z_.at(), k, 0);
    T last = kInf<T>;
    for (int step = 0; step < Limits::max_refinements; ++step) {
      set_.matrix.scores(z_, scores_);
      for (Index i = 0; i < count; ++i)
        v_[i] += dv_[i] = weights_[i] * (force_[i] - scores_[i] - set_.diagonal[i] * v_[i]);
      mismatch(system, totals_);
      set_.matrix.cholesky.transposed_times(totals_, dz_);
      for (int j = 0; j < k; ++j) dz_[j] = j < q ? dz_[j] - z_[j] : totals_[j];
      set_.factor.solve(dz_);
      set_.matrix.scores(dz_, scores_);
      for (int j = 0; j < k; ++j) z_[j] += dz_[j];
      T change = 0, size = 0;
      for (Index i = 0; i < count; ++i) {
        v_[i] -= weights_[i] * scores_[i];
        change = larger(change, std::abs(dv_[i] - weights_[i] * scores_[i]));
        size = larger(size, std::abs(v_[i]));
      }
      if (step && !(change > std::pow(eps, Limits::refined) * size &&
                    change < Limits::refinement_stall * last))
        break;
      last = change;
    }

    for (Index i = 0; i < count; ++i) out.values[set_.source[i]] = v_[i];
    mismatch(system, totals_);
    std::copy_n(totals_.at(), q, out.exposures);
    const T* prices = set_.matrix.prices(z_);
    for (int j = 0; j < q; ++j) out.prices[j] = prices[j] - system.rhs.exposures[j];
    std::copy_n(z_.at(q), p.m, out.duals);
  }

 private:
  void factorise(const Problem<T>& p, const System<T>& system) {
    constexpr T eps = Thresholds<T>::eps;
    set_.open(p);
    Index count = 0;
    for (Index i = 0; i < p.n; ++i) {
      set_.source[count] = i;
      count += system.free[i];
    }
    set_.gather(0, count);
    for (Index i = 0; i < count; ++i) {
      const T level = set_.diagonal[i] > 0 ? Thresholds<T>::negligible : std::sqrt(eps);
      weights_[i] =
          1 / larger(set_.diagonal[i], level * larger(set_.factor_vol[i] * set_.factor_vol[i],
                                                      set_.scales.least_var));
    }
    std::fill(weights_.at(count), weights_.at(set_.filled()), 0);
    set_.matrix.hessian(weights_, set_.factor.matrix());
    T* corner = set_.factor.matrix() + (set_.k - system.soft) * (set_.stride + 1);
    for (int j = 0; j < system.soft * system.soft; ++j)
      corner[j / system.soft * set_.stride + j % system.soft] += system.softness[j];
    for (int j = 0; j < p.m; ++j) {
      set_.factor.floor[p.q + j] = system.active[j] ? 0 : kInf<T>;
      set_.factor.drop[p.q + j] = Limits::dependent_row * eps * set_.factor.diagonal(p.q + j);
    }
    set_.factor.factorise();
  }

  // out = (Bᵀv, C v - softness λ), less what they should be.
  void mismatch(const System<T>& system, T* out) {
    const int q = set_.q, soft = system.soft, first = set_.k - soft;
    set_.matrix.totals(v_, out);
    for (int j = 0; j < set_.k; ++j)
      out[j] -= j < q ? system.rhs.prices[j] : system.rhs.duals[j - q];
    for (int j = 0; j < soft * soft; ++j)
      out[first + j / soft] -= system.softness[j] * z_[first + j % soft];
  }

  WorkingSet<T> set_;
  Buffer<T> weights_, force_, v_, dv_, scores_, z_, dz_, totals_;
};

}  // namespace factorqp
