// One scenario's data and results: the twin of solver/problem.py.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include "shared.h"  // Cause and Thresholds, from build_header.py

// For code that runs once for a batch, or on a failure: it is compiled for
// size, which is quicker.
#define SELDOM __attribute__((cold, noinline))

namespace factorqp {

using Index = std::ptrdiff_t;

inline bool has_no_answer(int32_t cause) {
  return cause != kNone && cause != kStalled && cause != kOutOfIterations;
}

template <class T>
constexpr T kInf = std::numeric_limits<T>::infinity();

// An array. As a field of a term, it has one number for each variable, one for all, or none.
template <class T>
struct Field {
  const T* data = nullptr;
  Index size = 0;
};

// The arrays of a thread's next scenario that it has not yet touched.
template <class T>
using Upcoming = std::array<Field<T>, 4>;

template <class T>
struct Kink {
  Field<T> at, above, below;
  bool capped;
};

enum class CurveKind { kImpact, kLogarithm, kBarrier };

template <class T>
struct Curve {
  CurveKind kind;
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
  const T *ridge, *penalties;  // may be null
  const T *gain, *offset, *lower, *upper, *row_lower, *row_upper;
  std::vector<const T*> rows;
  std::vector<Kink<T>> kinks;
  std::vector<Curve<T>> curves;

  T penalty(int j) const { return penalties ? penalties[j] : kInf<T>; }
  bool is_hard(int j) const { return penalty(j) == kInf<T>; }
  bool has_terms() const { return !kinks.empty() || !curves.empty(); }
};

// How the solution of a shared start divides the variables.
template <class T>
struct SharedSet {
  const T* loadings = nullptr;   // of the start's own scenario
  Index free = 0;                // how many variables are between their bounds
  std::vector<int32_t> members;  // a first working set, for scenarios with the same loadings
  std::vector<T> resting;        // the values, with zeros for the members; empty if all are zero
};

template <class T>
struct Control {
  T tol;
  int32_t max_iter, fault;
  T longest_step;
  const T *values, *prices, *duals;      // the warm start, or null
  T variance;                            // to move the aversion toward, or 0
  const SharedSet<T>* shared = nullptr;  // for a start without values
};

template <class T>
struct Verdict {
  int32_t cause = kNone;
  T detail = 0;
  int32_t row = -1, iterations = 0;  // the row is one that fails on its own
  T residual = std::numeric_limits<T>::quiet_NaN(), specific = residual, aversion = 0;
  Index work = 0;  // about how many rows of M it read
};

template <class T>
struct Point {
  T *values, *exposures, *prices, *duals;

  void blank(Index n, int q, int m) const {
    const auto nan = std::numeric_limits<T>::quiet_NaN();
    std::fill_n(values, n, nan);
    std::fill_n(exposures, q, nan);
    std::fill_n(prices, q, nan);
    std::fill_n(duals, m, nan);
  }
};

template <class T>
struct System {
  bool solved;
  const bool *free, *active;
  const T* softness;  // for the last `soft` rows
  int soft;
  Point<const T> rhs;
};

// The twin of the class of this name in solver/plan/horizon.py.
template <class T>
struct Horizon {
  const T *gain, *lower, *upper, *row_upper, *max_trade;
};

// The twins of the classes of these names in solver/pieces.py.
template <class T>
struct Relaxation {
  int pieces, counts;
  const T *low, *high, *points, *charges, *prices, *duals, *jumps;
  T temperature, constant, cutoff, accuracy, size;
};

template <class T>
struct Relaxed {
  T *scores, *prices, *duals, *risk, *temperature;
  int32_t* steps;
};

}  // namespace factorqp
