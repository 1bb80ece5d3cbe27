// Sizes among which some may be far too large to count: the twin of support/outliers.py.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

// The second smallest of the finite numbers that it has seen.
template <class T>
class SecondLeast {
 public:
  void see(Vec<T> values) {
    second_ = smaller(larger(values, least_), second_);
    least_ = smaller(values, least_);
  }

  // If it has seen only one, that is the result. If it has seen none, the result is zero.
  T value() const {
    const T least = -greatest(-least_);
    if (least == kInf<T>) return 0;
    const Mask<T> is_least = least_ == least;
    if (__builtin_popcount(bits(is_least)) > 1) return least;
    const T second = -greatest(-(is_least ? second_ : least_));
    return second < kInf<T> ? second : least;
  }

 private:
  Vec<T> least_ = splat(kInf<T>), second_ = least_;
};

// The largest of size(i), for i below n, that is not far above the smallest that are not zero.
// An `expected` size that is not zero stands in for the second smallest.
template <class T, class Size>
SELDOM T largest_ordinary(Index n, T expected, Size size) {
  T least = kInf<T>, second = kInf<T>, largest = 0;
  for (Index i = 0; i < n; ++i) {
    if (!(size(i) > 0)) continue;
    second = smaller(larger(size(i), least), second);
    least = smaller(size(i), least);
  }
  const bool by_second = expected == 0 && second < kInf<T>;
  const T ceiling = kOutlier * (by_second ? second : larger(least, expected));
  for (Index i = 0; i < n; ++i) {
    if (size(i) <= ceiling) largest = larger(largest, size(i));
  }
  return largest;
}

}  // namespace factorqp
