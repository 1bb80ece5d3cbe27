// A fast path for volatility targets, which moves the aversion until the variance meets a target.
//
// It is the search of objectives/search.py in s = 1/γ², for the usual case only. That search judges
// the result, and takes over wherever this one gives up, but it packs B anew for each trial.
#pragma once

#include <utility>

#include "solve/dual.h"
#include "solve/rounds.h"

namespace factorqp {

// Chooses each aversion to try.
template <class T>
class AversionSearch {
 public:
  AversionSearch(T variance, T tol) : wanted_(variance), tol_(tol) {}

  // The residual that the next round needs. Far from the target, a rough one will do.
  T accuracy() const { return accuracy_; }

  // The aversion to try next, or zero to stop. The variance is about as far off as `residual`.
  T next(T aversion, T variance, T residual) {
    const double s = 1 / (double(aversion) * aversion), excess = variance / wanted_ - 1;
    const double miss = std::abs(excess), before = std::abs(excess_);
    accuracy_ = std::min(kRough, miss * miss * 10);
    // Solve again, as well as can be. If that has just been done, the tolerance is out of reach.
    const bool again = std::exchange(repeating_, residual > tol_ && miss < 3 * residual);
    if (repeating_) {
      accuracy_ = 0;
      return again ? 0 : aversion;
    }
    if (!(miss > tol_ * Thresholds<T>::polish) || (miss <= tol_ && miss > before / 2)) return 0;
    const double low = excess > 0 ? low_ : s, high = excess > 0 ? s : high_;
    if (residual <= tol_ || miss > 30 * residual) {
      low_ = low;
      high_ = high;
    }
    // Within usual limits, the variance grows about like the eighth root of s.
    double trial =
        trials_ ? s - excess * (s - last_) / (excess - excess_) : s * std::pow(1 + excess, -8);
    const bool bracketed = low > 0 && high < kInf<double>;
    if (++trials_ > (bracketed ? kTrials : kStrides)) return 0;
    if (!(trial > low && trial < high) || (bracketed && trials_ % 3 == 0 && miss > before / 2))
      trial = bracketed ? std::sqrt(low * high) : excess > 0 ? 0 : kInf<double>;
    last_ = s;
    excess_ = excess;
    return 1 / std::sqrt(clip(trial, s / kStride, s * kStride));
  }

 private:
  static constexpr int kTrials = 40, kStrides = 16;
  static constexpr double kStride = 16, kRough = 2e-3;
  const double wanted_, tol_;
  double accuracy_ = kRough, low_ = 0, high_ = kInf<double>, last_ = 0, excess_ = kInf<double>;
  int trials_ = 0;
  bool repeating_ = false;
};

// Solves on the working set. If `control` has a variance, it tries to meet that too.
template <class T>
Cause solve_on_set(WorkingSet<T>& set, Dual<T>& dual, Rounds<T, Dual<T>>& rounds,
                   const Control<T>& control) {
  if (!(control.variance > 0)) return rounds.solve(control);
  AversionSearch<T> search(control.variance, control.tol);
  T* const z = rounds.newton.z;
  for (;;) {  // the search allows only so many trials
    // Without a proximal term, the variance is known without a certificate.
    const T goal = larger(rounds.aim_for(control.tol), search.accuracy());
    T error = kInf<T>;
    dual.open(z);
    if (dual.centre(rounds.proximal))
      error = rounds.newton.minimise({goal, control.tol, control.max_iter, control.longest_step});
    const bool needs_certificate = !(error <= larger(goal, control.tol));
    if (needs_certificate) {
      if (const Cause cause = rounds.solve(control)) return cause;
      error = 0;
    }

    const T before = set.aversion;
    const T variance = set.variance(dual.certificate.totals, dual.certificate.weights);
    const T after = search.next(before, variance, error);
    if (!(after > 0 && after < kInf<T>)) return needs_certificate ? kNone : rounds.solve(control);
    set.set_aversion(after);
    for (int j = 0; j < set.q; ++j) z[j] *= std::sqrt(before / after);  // keeps the scores
  }
}

}  // namespace factorqp
