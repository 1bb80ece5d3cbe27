// Moves the aversion between rounds until the variance meets a target. It is the search of
// objectives/search.py in s = 1/γ², for the usual case only: that one judges the result, and
// takes over wherever this gives up. Alone, it packs B anew for each trial, and takes four to six
// times as long as a fixed aversion.
#pragma once

#include <utility>

#include "algebra/simd.h"

namespace factorqp {

template <class T>
class RiskTarget {
 public:
  RiskTarget(T variance, T tol) : wanted_(variance), tol_(tol) {}

  // The residual that the next round needs. Far from the target, a rough one will do.
  T accuracy() const { return accuracy_; }

  // The aversion to try next, or zero to stop. The variance is about as far off as `residual`.
  T next(T aversion, T variance, T residual) {
    const double s = 1 / (double(aversion) * aversion), excess = variance / wanted_ - 1;
    const double miss = std::abs(excess), before = std::abs(excess_);
    accuracy_ = std::min(kRough, miss * miss * 10);
    // Solve again, as well as can be. If that has just been done, the tolerance is out of reach.
    const bool again = std::exchange(repeating_, residual > tol_ && miss < 3 * residual);
    if (repeating_) return accuracy_ = 0, again ? 0 : aversion;
    if (!(miss > tol_ * Thresholds<T>::polish) || (miss <= tol_ && miss > before / 2)) return 0;
    const double low = excess > 0 ? low_ : s, high = excess > 0 ? s : high_;
    if (residual <= tol_ || miss > 30 * residual) low_ = low, high_ = high;
    // Within usual limits, the variance grows about like the eighth root of s.
    double trial =
        trials_ ? s - excess * (s - last_) / (excess - excess_) : s * std::pow(1 + excess, -8);
    const bool bracketed = low > 0 && high < kInf<double>;
    if (++trials_ > (bracketed ? kTrials : kStrides)) return 0;
    if (!(trial > low && trial < high) || (bracketed && trials_ % 3 == 0 && miss > before / 2))
      trial = bracketed ? std::sqrt(low * high) : excess > 0 ? 0 : kInf<double>;
    last_ = s, excess_ = excess;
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

}  // namespace factorqp
