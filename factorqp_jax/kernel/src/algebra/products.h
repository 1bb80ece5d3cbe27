// Products with matrices that are stored by rows.
#pragma once

#include <numeric>

#include "algebra/simd.h"

namespace factorqp {

// Reads whole vectors, and ignores the entries past `size`.
template <class T>
inline T dot(const T* a, const T* b, Index size) {
  Vec<T> sum = {};
  for (Index i = 0; i < size; i += kLanes<T>) sum += head<T>(size - i, load(a + i) * load(b + i));
  return total(sum);
}

template <class T>
inline T norm(const T* a, Index size) {
  return std::sqrt(dot(a, a, size));
}

// out += multiple × row, on the whole vectors that cover columns [left, right).
template <class T>
inline void add_multiple(T multiple, const T* row, int left, int right, T* out) {
  for (int j = left & -kLanes<T>; j < right; j += kLanes<T>)
    store(out + j, load(out + j) + multiple * load(row + j));
}

// out += multiple × term, on exactly `size` entries, for a term with no room after its end.
template <class T>
inline void add_exactly(T multiple, const T* __restrict term, Index size, T* __restrict out) {
  if (multiple == 0) return;
  for (Index i = 0; i < size; ++i) out[i] += multiple * term[i];
}

// out = start + Σ weight × row, on the whole vectors that cover columns [left, right). term(i)
// gives the weight and the row for each i in [first, last). A null start is zero.
template <class T, class Term>
inline void combine(const T* start, int first, int last, Term term, int left, int right, T* out) {
  constexpr int W = kLanes<T>, kMost = kSpecialised ? 6 : 2;
  for (left &= -W; left < right; left += kMost * W) {
    with_constant<kMost>((right - left + W - 1) / W, [&](auto known) {
      constexpr int vectors = known;
      Vec<T> sums[vectors];
#pragma GCC unroll 6
      for (int j = 0; j < vectors; ++j) sums[j] = start ? load(start + left + j * W) : Vec<T>{};
#pragma GCC unroll 2
      for (int i = first; i < last; ++i) {
        const auto [weight, row] = term(i);
#pragma GCC unroll 6
        for (int j = 0; j < vectors; ++j) sums[j] += weight * load(row + left + j * W);
      }
#pragma GCC unroll 6
      for (int j = 0; j < vectors; ++j) store(out + left + j * W, sums[j]);
    });
  }
}

// A matrix whose lines, rows or columns, are read in some order.
template <class T>
struct Lines {
  const T* data;
  Index stride;  // between rows
  const int32_t* order;
};

constexpr int kBand = 4;

// The product of kBand rows of a, by columns, and b, by rows, over their lines [first, last). It
// writes the whole vectors that cover columns [left, right).
template <class T>
__attribute__((noinline)) void multiply_band(Lines<T> a, Lines<T> b, int first, int last, int left,
                                             int right, T* out, Index stride) {
  constexpr int W = kLanes<T>, kMost = kSpecialised ? 3 : 1;
  for (left &= -W; left < right; left += kMost * W) {
    with_constant<kMost>((right - left + W - 1) / W, [&](auto known) {
      constexpr int vectors = known;
      Vec<T> sums[kBand * vectors] = {};
      for (int c = first; c < last; ++c) {
        const T *weights = a.data + a.order[c], *row = b.data + b.order[c] * b.stride + left;
#pragma GCC unroll 12
        for (int j = 0; j < kBand * vectors; ++j)
          sums[j] += weights[j / vectors * a.stride] * load(row + j % vectors * W);
      }
#pragma GCC unroll 12
      for (int j = 0; j < kBand * vectors; ++j)
        store(out + j / vectors * stride + left + j % vectors * W, sums[j]);
    });
  }
}

// Transposes a square matrix whose side is a whole number of vectors.
template <class T>
void transpose(const T* from, Index side, T* to) {
  constexpr int W = kLanes<T>;
  for (Index i = 0; i < side; i += W) {
    for (Index j = 0; j < side; j += W) {
      Vec<T> block[W];
#pragma GCC unroll 16
      for (int r = 0; r < W; ++r) block[r] = load(from + (i + r) * side + j);
      transpose<T>(block);
#pragma GCC unroll 16
      for (int r = 0; r < W; ++r) store(to + (j + r) * side + i, block[r]);
    }
  }
}

// out[i] = rows[i]·z for `count` rows that lie end to end. z is padded with
// zeros.
template <class T>
void multiply_rows(const T* rows, Index width, Index count, const T* z, T* out) {
  constexpr int W = kLanes<T>, kMost = kSpecialised ? 4 : 1;
  // A row's last vector reaches into the next row, so the last few rows are
  // done one by one.
  const Index whole = std::max<Index>(count - (W + width - 1) / width, 0) / W * W;
  with_constant<kMost>(padded<T>(width) / W, [=](auto known) {
    const Index length = known < kMost ? known * W : width;
    for (Index i = 0; i < whole; i += W) {
      Vec<T> sums[W] = {};
#pragma GCC unroll 3
      for (int j = 0; j < length; j += W) {
#pragma GCC unroll 16
        for (int r = 0; r < W; ++r) sums[r] += load(rows + (i + r) * width + j) * load(z + j);
      }
      store(out + i, totals<T>(sums));
    }
  });
  for (Index i = whole; i < count; ++i)
    out[i] = std::inner_product(z, z + width, rows + i * width, T(0));
}

}  // namespace factorqp
