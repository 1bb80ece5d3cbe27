// One scenario's data and results. This mirrors ../problem.py and
// ../../status.py.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

// For code that runs once for a batch, or on a failure: it is compiled for
// size, which is quicker.
#define SELDOM __attribute__((cold, noinline))

namespace factorqp {

using Index = std::ptrdiff_t;

enum Cause : int32_t {
  kNone = 0,
  kStalled = 10,
  kOutOfIterations = 20,
  kConflict = 30,
  kCrossedBounds = 31,
  kCrossedRow = 32,
  kRowTooHigh = 33,
  kRowTooLow = 34,
  kBadLoadings = 40,
  kBadFactorCov = 41,
  kBadSpecificVar = 42,
  kBadReturns = 43,
  kBadConstraints = 44,
  kFreeLunch = 50,
};

inline bool has_no_answer(int32_t cause) {
  return cause != kNone && cause != kStalled && cause != kOutOfIterations;
}

template <class T>
constexpr T kInf = std::numeric_limits<T>::infinity();

template <class T>
struct Precision {
  static constexpr bool wide = sizeof(T) == 8;
  static constexpr T eps = std::numeric_limits<T>::epsilon();
  static constexpr T tol = wide ? 1e-10 : 1e-5;
  static constexpr T polish = wide ? 1e-4 : 2e-2;
  static constexpr T snap = wide ? 1e-13 : 5e-7;
  static constexpr T negligible = wide ? 1e-12 : 1e-7;
  static constexpr T dust = wide ? 1e-20 : 1e-8;
  static constexpr T first_proximal = wide ? 1e-8 : 1e-4;
  static constexpr T least_proximal = wide ? 1e-13 : 1e-5;
  static constexpr T ray = wide ? 1e-10 : 2e-6;
};

// A field of a term: one number for each variable, one for all, or none.
template <class T>
struct Field {
  const T* data = nullptr;
  Index size = 0;

  void copy(Index n, T* to) const {
    if (size) size == 1 ? std::fill_n(to, n, *data) : std::copy_n(data, n, to);
  }
};

template <class T>
struct Kink {
  Field<T> at, above, below;
  bool capped;
};

template <class T>
struct Curve {
  int kind;
  Field<T> fields[2];
};

template <class T>
struct Problem {
  Index n;
  int q, m;
  int linear;  // the rows of C, which come before the caps
  bool dense;  // whether factor_cov is a matrix or its diagonal
  T aversion;
  const T *loadings, *factor_cov, *specific_var;
  const T* ridge;  // may be null
  const T *gain, *offset, *lower, *upper, *row_lower, *row_upper;
  std::vector<const T*> rows;
  std::vector<Kink<T>> kinks;
  std::vector<Curve<T>> curves;

  bool has_terms() const { return !kinks.empty() || !curves.empty(); }
};

template <class T>
struct Control {
  T tol;
  int32_t max_iter, fault;
  const T *values, *prices, *duals;  // the warm start, or null
  T variance;                        // to move the aversion toward, or 0
};

template <class T>
struct Verdict {
  int32_t cause = kNone;
  T detail = 0;
  int32_t row = -1, iterations = 0;  // the row is one that fails on its own
  T residual = std::numeric_limits<T>::quiet_NaN(), specific = residual, aversion = 0;
};

template <class T>
struct Point {
  T *values, *exposures, *prices, *duals;
};

template <class T>
struct System {
  bool solved;
  const bool *free, *active;
  const T* softness;  // for the last `soft` rows
  int soft;
  Point<const T> rhs;
};

}  // namespace factorqp
