// A block of a matrix product that fits in registers.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

template <class T>
struct Tile {
  static constexpr int W = kLanes<T>, kRows = W > 2 ? 4 : 2, kWidth = 3 * W;

  static Index cover(Index size) { return (size + kWidth - 1) / kWidth * kWidth; }

  // out[r][c] += sign × Σₖ a[k][r] b[k][c]. Rows of a and b are `step` apart.
  __attribute__((noinline)) static void add(const T* a, const T* b, Index step, Index depth, T sign,
                                            T* out, Index stride) {
    Vec<T> sums[kRows][3] = {};
#pragma GCC unroll 2
    for (const T* end = a + depth * step; a < end; a += step, b += step) {
      const Vec<T> first = load(b), second = load(b + W), third = load(b + 2 * W);
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) {
        sums[r][0] += a[r] * first;
        sums[r][1] += a[r] * second;
        sums[r][2] += a[r] * third;
      }
    }
#pragma GCC unroll 12
    for (int i = 0; i < 3 * kRows; ++i) {
      T* to = out + i / 3 * stride + i % 3 * W;
      store(to, load(to) + sign * sums[i / 3][i % 3]);
    }
  }
};

}  // namespace factorqp
