// Bad data, and rows that the bounds alone rule out: the twin of
// solver/xla/checks.py.
#pragma once

#include "algebra/outliers.h"
#include "algebra/stream.h"

namespace factorqp {

// What the bounds and rows imply. Whatever the batch shares is worked out once.
template <class T>
class Checks {
 public:
  explicit Checks(int m) : reach_(m) {}

  T forced = 0;              // the least Σ|v| within the bounds
  T allowed = 0;             // the largest ordinary bound
  bool nonnegative = false;  // whether no bound and no coefficient of a row is negative
  Stream<T> gain, lower, upper;
  Stream<T> row(int j) const { return reach_[j].row; }
  T row_size(int j) const { return or_needed(j, reach_[j].ordinary); }
  T least_coefficient(int j) const { return or_needed(j, reach_[j].smallest); }
  T largest_coefficient(int j) const { return or_needed(j, reach_[j].size); }
  // Whether the bounds are those of the paper, v ≥ 0.
  bool plain() const { return lower.is(0) && upper.is(kInf<T>); }

  void summarise(const Problem<T>& p) {
    const bool new_bounds = p.lower != lower.data || p.upper != upper.data;
    if (p.gain != gain.data) gain = Stream<T>::of(p.gain, p.n);
    if (new_bounds) summarise_bounds(p);
    nonnegative = long_only_;
    for (int j = p.linear; j < p.m; ++j)
      reach_[j] = {{}, true, true, 1, 1, 0, kInf<double>, 0, 0, 1};
    for (int j = 0; j < p.linear; ++j) {
      if (new_bounds || p.rows[j] != reach_[j].row.data) reach_[j] = reach_of(p, p.rows[j]);
      nonnegative &= reach_[j].nonnegative;
      measure_row(p, j);
    }
  }

  // The bounds keep a cap's row at `least` or more.
  void set_least(int j, T least) { reach_[j].least = reach_[j].least_terms = least; }

  // After `summarise`, every check but those of V and B, which the solver makes
  // as it reads them.
  Verdict<T> check(const Problem<T>& p, T tol) {
    if (p.specific_var != good_specific_ && !all_within(p.specific_var, p.n, T(0)))
      return {kBadSpecificVar};
    good_specific_ = p.specific_var;
    if (p.gain != good_gain_ && !all_within(p.gain, p.n)) return {kBadReturns};
    good_gain_ = p.gain;
    for (int j = 0; j < p.m; ++j) {
      if (has_nan_ || !reach_[j].finite || std::isnan(p.row_lower[j]) || std::isnan(p.row_upper[j]))
        return {kBadConstraints};
    }
    if (crossed_ >= 0) return {kCrossedBounds, T(crossed_)};
    for (int j = 0; j < p.m; ++j) {
      if (is_empty(p.row_lower[j], p.row_upper[j])) return {kCrossedRow, 0, j};
    }
    const T slack = larger(tol, Thresholds<T>::tol);
    for (int j = 0; j < p.m; ++j) {
      const double excess = reach_[j].least - p.row_upper[j];
      if (p.is_hard(j) && excess > slack * reach_[j].least_terms)
        return {kRowTooHigh, T(excess), j};
    }
    for (int j = 0; j < p.m; ++j) {
      const double shortfall = p.row_lower[j] - reach_[j].most;
      if (p.is_hard(j) && shortfall > slack * reach_[j].most_terms)
        return {kRowTooLow, T(shortfall), j};
    }
    return {};
  }

 private:
  // The range of a row's value within the bounds, and the size of the terms at
  // each end.
  struct Reach {
    Stream<T> row;
    bool finite = false, nonnegative = false;
    T size = 0, smallest = 0;  // of the coefficients that are not zero
    double least = 0, most = 0, least_terms = 0, most_terms = 0;
    T ordinary = 0;   // the largest coefficient that is no outlier
    T expected = -1;  // the row's bound for which `ordinary` was found
    T needed = 0;     // how far the row's range is from zero
  };

  // A row without coefficients needs a size only if it is breached, for its multiplier to move.
  T or_needed(int j, T size) const { return size > 0 ? size : reach_[j].needed; }

  // An asset that is fixed at zero gives a row no size.
  static T coefficient_size(T coefficient, T lower, T upper) {
    return (lower == 0) & (upper == 0) ? 0 : std::abs(coefficient);
  }

  void measure_row(const Problem<T>& p, int j) {
    Reach& reach = reach_[j];
    reach.needed = std::abs(clip(T(0), p.row_lower[j], p.row_upper[j]));
    const T expected = or_zero(smaller(std::abs(p.row_lower[j]), std::abs(p.row_upper[j])));
    if (std::exchange(reach.expected, expected) == expected) return;
    auto size = [&p, j](Index i) { return coefficient_size(p.rows[j][i], p.lower[i], p.upper[i]); };
    const bool all_ordinary = reach.size <= kOutlier * larger(reach.smallest, expected);
    reach.ordinary = all_ordinary ? reach.size : largest_ordinary(p.n, expected, size);
  }

  static bool is_empty(T low, T high) { return low > high || low == kInf<T> || high == -kInf<T>; }

  void summarise_bounds(const Problem<T>& p) {
    lower = Stream<T>::of(p.lower, p.n);
    upper = Stream<T>::of(p.upper, p.n);
    long_only_ = all_within(p.lower, p.n, T(0));
    T sum = 0, largest = 0, least = kInf<T>;
    int nans = 0, empty = 0;
#pragma omp simd reduction(+ : sum, nans, empty) reduction(max : largest) reduction(min : least)
    for (Index i = 0; i < p.n; ++i) {
      const T low = p.lower[i], high = p.upper[i], a = std::abs(low), b = std::abs(high);
      nans += (low != low) | (high != high);
      empty += (low > high) | (low == kInf<T>) | (high == -kInf<T>);
      sum += std::abs(clip(T(0), low, high));
      const T bound = larger(a < kInf<T> ? a : 0, b < kInf<T> ? b : 0);
      largest = larger(largest, bound);
      least = smaller(least, bound > 0 ? bound : kInf<T>);
    }
    if (largest > kOutlier * least) {
      largest = largest_ordinary<T>(p.n, 0, [&p](Index i) {
        return larger(std::abs(or_zero(p.lower[i])), std::abs(or_zero(p.upper[i])));
      });
    }
    forced = sum;
    allowed = largest;
    has_nan_ = nans;
    crossed_ = -1;
    if (empty) {
      do ++crossed_;
      while (!is_empty(p.lower[crossed_], p.upper[crossed_]));
    }
  }

  static Reach reach_of(const Problem<T>& p, const T* row) {
    T size = 0, smallest = kInf<T>;
    double least = 0, most = 0, least_terms = 0, most_terms = 0;
#pragma omp simd reduction(+ : least, most, least_terms, most_terms) reduction(max : size) \
    reduction(min : smallest)
    for (Index i = 0; i < p.n; ++i) {
      const T c = row[i], a = c * p.lower[i], b = c * p.upper[i];
      const T low = c == 0 ? 0 : smaller(a, b), high = c == 0 ? 0 : larger(a, b);
      least += low;
      least_terms += std::abs(low);
      most += high;
      most_terms += std::abs(high);
      const T own = coefficient_size(c, p.lower[i], p.upper[i]);
      size = larger(size, own);
      smallest = smaller(smallest, own > 0 ? own : kInf<T>);
    }
    return {Stream<T>::of(row, p.n),
            all_within(row, p.n),
            all_within(row, p.n, T(0)),
            size,
            or_zero(smallest),
            least,
            most,
            least_terms,
            most_terms};
  }

  const T *good_specific_ = nullptr, *good_gain_ = nullptr;
  bool has_nan_ = false, long_only_ = false;
  Index crossed_ = -1;
  std::vector<Reach> reach_;
};

}  // namespace factorqp
