// The Newton step, bent so that each multiplier stays in its range: the twin of
// solver/xla/direction.py.
#pragma once

#include "algebra/hessian.h"

namespace factorqp {

// What a row with this value and multiplier asks of the next step.
template <class T>
struct Row {
  Row() = default;
  Row(T value, T lower, T upper, T dual, T penalty) {
    side = dual != 0 ? (dual > 0 ? 1 : -1) : (value > upper) - (value < lower);
    gap = side == 0 ? 0 : (side > 0 ? upper : lower) - value;
    const bool full = std::abs(dual) >= penalty, equality = lower == upper;
    if (full && side * gap < 0) side = gap = 0;  // it is passed, and pays for that
    moves = side != 0 || (equality && !full);
    least = equality || side <= 0 ? -penalty : 0;
    most = equality || side >= 0 ? penalty : 0;
  }

  T side;         // +1 if held at or pushed over its upper bound, -1 lower, else 0
  T gap;          // the dual's gradient
  T least, most;  // the multiplier's range
  bool moves;
};

// A multiplier within its penalty, and on it if only rounding is between them.
template <class T>
T within(T dual, T penalty) {
  constexpr T kNear = 1 - Thresholds<T>::reached * Thresholds<T>::eps;
  return std::abs(dual) >= kNear * penalty ? std::copysign(penalty, dual) : dual;
}

template <class T>
class Direction {
 public:
  SELDOM Direction(int q, int m)
      : rows(m),
        q_(q),
        k_(q + m),
        stride_(padded<T>(k_)),
        here_(k_),
        columns_(m * stride_),
        pinned_(m) {}

  Buffer<Row<T>> rows;

  // `factor` holds the Hessian, and the floors of the rows that move.
  void find(HessianFactor<T>& factor, const T* gradient, const T* z, T* dz) {
    const int q = q_, k = k_;
    for (int j = q; j < k; ++j) {
      if (!rows[j - q].moves || !(factor.floor[j] > 0)) factor.floor[j] = kInf<T>;
      here_[j] = 0;
    }
    factor.factorise();
    for (int j = 0; j < k; j += kLanes<T>) store(dz + j, -load(gradient + j));
    factor.solve(dz);

    for (int pins = 0; pins < k - q; ++pins) {
      int first = -1;
      T share = kInf<T>, edge = 0;
      for (int j = q; j < k; ++j) {
        const Row<T>& row = rows[j - q];
        if (!(z[j] + dz[j] < row.least || z[j] + dz[j] > row.most)) continue;
        if (std::count(pinned_.at(), pinned_.at(pins), j)) continue;
        const T end = clip(z[j] + dz[j], row.least, row.most);
        const T at = (z[j] + here_[j] - end) / (here_[j] - dz[j]);
        if (first < 0 || at < share) {
          first = j;
          share = at;
          edge = end;
        }
      }
      if (first < 0) return;
      for (int j = q; j < k; ++j) here_[j] += clip(share, T(0), T(1)) * (dz[j] - here_[j]);
      // The inverse Hessian's column, with the multipliers pinned so far held still.
      T* column = columns_.at(pins * stride_);
      std::fill_n(column, stride_, 0);
      column[first] = 1;
      factor.solve(column);
      for (int e = 0; e < pins; ++e)
        add_multiple(-column[pinned_[e]], columns_.at(e * stride_), 0, k, column);
      const T pivot = column[first], excess = dz[first] + z[first] - edge;
      for (int j = 0; j < k; ++j) column[j] = pivot > 0 ? column[j] / pivot : 0;
      column[first] = 1;
      add_multiple<T>(-excess, column, 0, k, dz);
      dz[first] = edge - z[first];
      pinned_[pins] = first;
    }
  }

 private:
  const int q_, k_;
  const Index stride_;
  Buffer<T> here_, columns_;
  Buffer<int> pinned_;
};

}  // namespace factorqp
