// The leading eigenpairs of a symmetric tridiagonal matrix, by QL steps with Wilkinson's shift.
#pragma once

#include <numeric>

#include "algebra/simd.h"

namespace factorqp {

class Tridiagonal {
 public:
  // Entries must be at most about 1. Row j of `vectors` gets the eigenvector of values[j].
  void solve(const double* diagonal, const double* beside, int m, int count, double* values,
             double* vectors, Index stride) {
    d_.assign(diagonal, diagonal + m);
    e_.assign(beside, beside + m);
    rotations_.clear();
    for (int top = 0; top < m; ++top) {
      for (int step = 0; step < kMostSteps && sweep(top, m); ++step) continue;
    }
    order_.resize(m);
    std::iota(order_.begin(), order_.end(), 0);
    // Undoing the rotations on a few unit vectors is far less work than following all of them.
    mixed_.assign(Index(m) * count, 0);
    for (int j = 0; j < count; ++j) {
      auto lesser = [&](int a, int b) { return d_[a] < d_[b]; };
      std::iter_swap(&order_[j], std::max_element(&order_[j], order_.data() + m, lesser));
      values[j] = d_[order_[j]];
      mixed_[Index(order_[j]) * count + j] = 1;
    }
    for (auto turn = rotations_.rbegin(); turn != rotations_.rend(); ++turn) {
      double *a = &mixed_[Index(turn->row) * count], *b = a + count;
      for (int j = 0; j < count; ++j) {
        const double x = a[j], y = b[j];
        a[j] = turn->cos * x + turn->sin * y;
        b[j] = turn->cos * y - turn->sin * x;
      }
    }
    for (int j = 0; j < count; ++j) {
      for (int i = 0; i < m; ++i) vectors[j * stride + i] = mixed_[Index(i) * count + j];
    }
  }

 private:
  static constexpr int kMostSteps = 60;  // two or three are usual

  // One step on the block that begins at `top`. Returns false if that is a single entry.
  bool sweep(int top, int m) {
    double *d = d_.data(), *e = e_.data();
    auto negligible = [&](int i) {
      return std::abs(e[i]) <= 0x1p-53 * (std::abs(d[i]) + std::abs(d[i + 1])) + 0x1p-80;
    };
    int end = top;
    while (end + 1 < m && !negligible(end)) ++end;
    if (end == top) return false;
    const double ratio = (d[top + 1] - d[top]) / (2 * e[top]);
    const double shift =
        d[top] - e[top] / (ratio + std::copysign(std::sqrt(ratio * ratio + 1), ratio));
    double chased = d[end] - shift, cos = 1, sin = 1, moved = 0;
    for (int i = end - 1; i >= top; --i) {
      const double bulge = sin * e[i], rest = cos * e[i];
      const double length = e[i + 1] = std::sqrt(bulge * bulge + chased * chased);
      if (length == 0) {
        d[i + 1] -= moved;
        e[end] = 0;
        return true;
      }
      sin = bulge / length;
      cos = chased / length;
      const double below = d[i + 1] - moved, mixed = (d[i] - below) * sin + 2 * cos * rest;
      moved = sin * mixed;
      d[i + 1] = below + moved;
      chased = cos * mixed - rest;
      rotations_.push_back({cos, sin, i});
    }
    d[top] -= moved;
    e[top] = chased;
    e[end] = 0;
    return true;
  }

  struct Rotation {
    double cos, sin;
    int row;
  };
  std::vector<double> d_, e_, mixed_;
  std::vector<int> order_;
  std::vector<Rotation> rotations_;
};

}  // namespace factorqp
