// Maximises the dual of a problem in pieces: the twin of solver/xla/relaxation.py, which explains
// it.
#pragma once

#include "ffi/routines.h"
#include "solve/direction.h"
#include "solve/pieces.h"

namespace factorqp {

template <class T>
class Relaxer final : public Relaxing<T> {
  using Limits = Thresholds<T>;

 public:
  SELDOM explicit Relaxer(const Problem<T>& p)
      : set_(p),
        pieces_(set_, p.n),
        direction_(p.q, p.m),
        scores_(p.n),
        z_(set_.stride, 0),
        trial_(set_.stride, 0),
        dz_(set_.stride, 0),
        before_(set_.stride, 0),
        totals_(set_.stride, 0),
        gradient_(set_.stride, 0) {}

  void solve(const Problem<T>& p, const Relaxation<T>& given, const Relaxed<T>& out) override {
    const int q = p.q;
    *out.risk = 0;
    *out.temperature = given.temperature;
    *out.steps = 0;
    if (!(given.cutoff > -kInf<T>)) {
      std::fill_n(out.scores, p.n, 0);
      std::fill_n(out.prices, q, 0);
      std::fill_n(out.duals, p.m, 0);
      return;
    }
    set_.open(p);
    set_.gather_all();
    pieces_.read(given);
    std::fill_n(z_.at(), set_.stride, 0);
    std::fill_n(dz_.at(), set_.stride, 0);
    set_.matrix.cholesky.solve(given.prices, z_);
    std::copy_n(given.duals, p.m, z_.at(q));
    step(0);
    z_.swap(trial_);
    *out.steps = maximise(given, *out.temperature);

    set_.matrix.scores(z_, scores_);
    std::copy_n(scores_.at(), p.n, out.scores);
    std::copy_n(set_.matrix.prices(z_), q, out.prices);
    std::copy_n(z_.at(q), p.m, out.duals);
    *out.risk = dot(z_.at(), z_.at(), q) / 2;
  }

 private:
  int maximise(const Relaxation<T>& given, T& tau) {
    const Problem<T>& p = *set_.problem;
    const int q = p.q, k = set_.k;
    T value = -kInf<T>, slope = 0, length = 1, damping = 1;
    bool cooled = false;
    for (int passes = 1; passes <= Limits::relaxation_passes; ++passes) {
      step(length);
      set_.matrix.scores(trial_, scores_);
      pieces_.weigh(scores_, trial_.at(q + p.linear), tau);
      const T* prices = set_.matrix.prices(trial_);
      T bound = given.constant + pieces_.least, rounding = pieces_.gross;
      for (int j = 0; j < k; ++j) {
        const T z = trial_[j];
        const T term = j < q    ? z * z / 2 + prices[j] * p.offset[j]
                       : z == 0 ? 0
                                : z * (z > 0 ? p.row_upper : p.row_lower)[j - q];
        bound -= term;
        rounding += std::abs(term);
      }
      rounding *= Limits::eps;
      const T rise = bound - pieces_.softness - value, hoped = length * slope;
      if (!(rise >= Limits::sufficient_rise * hoped - rounding)) {
        length *= std::fmin(std::fmax(hoped / (hoped - rise) / 2, T(0.1)), T(0.5));
        continue;
      }
      z_.swap(trial_);
      value = bound - pieces_.softness;
      if (bound >= given.cutoff) return passes;
      damping = clip(damping / (length < 1 ? length : Limits::damping_fall), Limits::eps, T(1));
      slope = find_direction(given, damping / tau);
      length = 1;
      if (!(slope <= Limits::settled_slope * tau + rounding)) continue;

      const T size = larger(given.size, std::abs(bound));
      const T wanted =
          smaller(Limits::near_cutoff * (given.cutoff - bound), Limits::roughest * size);
      if (pieces_.regret <= larger(larger(wanted, given.accuracy * size), rounding)) return passes;
      for (int j = 0; j < k; ++j) {
        const T settled = z_[j] + dz_[j];
        if (cooled) dz_[j] += Limits::cooling * (settled - before_[j]);
        before_[j] = settled;
      }
      cooled = true;
      value = -kInf<T>;
      tau *= Limits::cooling;
    }
    return Limits::relaxation_passes;
  }

  // trial_ = z_ + length·dz_, with each multiplier in its range.
  void step(T length) {
    const Problem<T>& p = *set_.problem;
    for (int j = 0; j < set_.k; ++j) trial_[j] = z_[j] + length * dz_[j];
    for (int j = 0; j < p.m; ++j) {
      T& dual = trial_[p.q + j];
      dual =
          std::isfinite((dual > 0 ? p.row_upper : p.row_lower)[j]) ? within(dual, p.penalty(j)) : 0;
    }
  }

  // Returns the slope along it.
  T find_direction(const Relaxation<T>& given, T damping) {
    const Problem<T>& p = *set_.problem;
    const int q = p.q, k = set_.k, first = q + p.linear;
    Matrix<T>& matrix = set_.matrix;
    T* hessian = set_.factor.matrix();
    matrix.hessian(pieces_.weights, hessian);
    matrix.totals(pieces_.means, totals_);
    for (int j = 0; j < q; ++j) totals_[j] -= p.offset[j];
    matrix.cholesky.transposed_times(totals_, gradient_);
    for (int j = 0; j < q; ++j) gradient_[j] = z_[j] - gradient_[j];
    for (int j = q; j < k; ++j) {
      const T total = j < first ? totals_[j] : pieces_.totals[j - first];
      direction_.rows[j - q] =
          Row<T>(total, p.row_lower[j - q], p.row_upper[j - q], z_[j], p.penalty(j - q));
      gradient_[j] = direction_.rows[j - q].gap;
    }
    for (int c = first; c < k; ++c) {
      const bool moves = direction_.rows[c - q].moves;
      if (moves) {
        matrix.totals(pieces_.weights.at((c - first + 1) * pieces_.span), totals_);
        matrix.cholesky.transposed_times(totals_, trial_);
      }
      for (int j = 0; j <= c; ++j)
        hessian[j * set_.stride + c] = !moves      ? 0
                                       : j < q     ? trial_[j]
                                       : j < first ? totals_[j]
                                                   : pieces_.corner[j - first][c - first];
    }
    for (int j = q; j < k; ++j) {
      const T jump = given.jumps[j - q];
      set_.factor.floor[j] = larger(damping * jump * jump,
                                    Limits::least_pivot * Limits::eps * set_.factor.diagonal(j));
    }
    direction_.find(set_.factor, gradient_, z_, dz_);
    for (int j = 0; j < k; ++j) dz_[j] = or_zero(dz_[j]);
    return -dot(gradient_.at(), dz_.at(), k);
  }

  WorkingSet<T> set_;
  Pieces<T> pieces_;
  Direction<T> direction_;
  Buffer<T> scores_, z_, trial_, dz_, before_, totals_, gradient_;
};

}  // namespace factorqp
