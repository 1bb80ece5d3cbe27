// The safeguard. It has the aim of solver/xla/line_search.py, but tries one length at a time.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

template <class T>
struct Slope {
  T slope, curvature;
};

// along(length, candidate) gives the slope there. A length that is no candidate is never returned.
// The slope rises at least at the rate `stiffness`.
template <class T, class Along>
T step_length(Along along, T initial, T stiffness, T longest) {
  constexpr T kWindow = Thresholds<T>::window, kSteep = 0.03;
  constexpr int kMaxTrials = 60;
  Slope<T> at = along(T(1), true);
  if (longest > 1 && at.slope < kSteep * initial) {
    // The dual has fallen by at least the slope at 1, and may give half of that back.
    const T further = smaller(1 - at.slope / at.curvature, longest);
    return 2 * (further - 1) * along(further, true).slope < -at.slope ? further : 1;
  }
  // The slopes at a half and at 1 bound the fall. A bound on the first often saves finding it.
  auto falls = [&](T halfway) { return !(halfway + at.slope > T(1e-3) * initial); };
  if (!(at.slope > 0) || falls(at.slope - stiffness / 2) || falls(along(T(0.5), false).slope))
    return 1;
  T low = 0, high = 1, alpha = 1;
  for (int count = 0; count < kMaxTrials; ++count) {
    const T newton = alpha - (at.slope - kWindow / 4 * initial) / at.curvature;
    const T middle = high > 4 * low ? larger(std::sqrt(low * high), high / 16) : (low + high) / 2;
    alpha = newton > low && newton < high && count % 4 < 3 ? newton : middle;
    at = along(alpha, true);
    (at.slope <= 0 ? low : high) = alpha;
    if (at.slope <= 0 && at.slope >= kWindow * initial) break;
  }
  return low;
}

}  // namespace factorqp
