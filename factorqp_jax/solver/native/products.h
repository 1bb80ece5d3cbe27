// Products with a tall matrix that is stored by rows, one for each variable.
#pragma once

#include "simd.h"

namespace factorqp {

// Fetches the next scenario's loadings a few cache lines at a time, while this one computes.
struct Prefetch {
  const char *next = nullptr, *end = nullptr;
  void some(int lines) {
    if (next >= end) return;
    for (int i = 0; i < lines; ++i, next += 64) __builtin_prefetch(next, 0, 2);
  }
};

namespace detail {

// `Vectors` is the number of vectors in a row, or 0 if that is known only at run time.
template <int Vectors, bool Absolute, class T>
void multiply(const T* rows, Index stride, int vectors, Index count, const T* z, T* out,
              Prefetch& ahead) {
  constexpr int W = kLanes<T>;
  Prefetch fetch = ahead;
  Vec<T> held[Vectors + 1];
  for (int j = 0; j < Vectors; ++j) held[j] = load(z + j * W);
  for (Index i = 0; i < count; i += W, rows += W * stride) {
    Vec<T> sums[W] = {};
#pragma GCC unroll 3
    for (int j = 0; j < (Vectors ? Vectors : vectors); ++j) {
      const Vec<T> part = Vectors ? held[j] : load(z + j * W);
#pragma GCC unroll 16
      for (int r = 0; r < W; ++r) {
        const Vec<T> entries = load(rows + r * stride + j * W);
        sums[r] += (Absolute ? magnitude(entries) : entries) * part;
      }
    }
    store(out + i, totals<T>(sums));
    fetch.some(2);
  }
  ahead = fetch;
}

template <int Vectors, bool Absolute, class T>
void combine(const T* rows, Index stride, const int32_t* index, const T* weights, Index count,
             T* out) {
  constexpr int W = kLanes<T>;
  // Summing in blocks keeps the rounding error of a long float32 sum small.
  for (Index first = 0; first < count; first += 256) {
    const Index last = std::min(first + 256, count);
    Vec<T> even[Vectors] = {}, odd[Vectors] = {};
    auto add = [&](Vec<T>(&sums)[Vectors], Index i) {
      const T* row = rows + index[i] * stride;
#pragma GCC unroll 4
      for (int j = 0; j < Vectors; ++j) {
        const Vec<T> term = weights[index[i]] * load(row + j * W);
        sums[j] += Absolute ? magnitude(term) : term;
      }
    };
    Index i = first;
    for (; i + 1 < last; i += 2) add(even, i), add(odd, i + 1);
    if (i < last) add(even, i);
#pragma GCC unroll 4
    for (int j = 0; j < Vectors; ++j) store(out + j * W, load(out + j * W) + (even[j] + odd[j]));
  }
}

// Four rows by `Vectors` vectors of the Gram matrix, held in registers.
template <int Vectors, class T>
void gram_block(const T* rows, Index stride, const int32_t* index, const T* weights, Index count,
                int top, int left, T* gram) {
  constexpr int W = kLanes<T>;
  Vec<T> sums[4][Vectors] = {};
  for (Index i = 0; i < count; ++i) {
    const T* row = rows + index[i] * stride;
    Vec<T> weighted[Vectors];
#pragma GCC unroll 4
    for (int j = 0; j < Vectors; ++j) weighted[j] = weights[index[i]] * load(row + left + j * W);
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) {
#pragma GCC unroll 4
      for (int j = 0; j < Vectors; ++j) sums[r][j] += row[top + r] * weighted[j];
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < 4; ++r) {
#pragma GCC unroll 4
    for (int j = 0; j < Vectors; ++j) {
      T* out = gram + (top + r) * stride + left + j * W;
      store(out, load(out) + sums[r][j]);
    }
  }
}

}  // namespace detail

// out[i] = rows[i]·z, for a whole number of vectors of rows. z is padded with zeros, and a
// row's last vector may reach into the next row.
template <bool Absolute = false, class T>
void multiply(const T* rows, Index stride, int width, Index count, const T* z, T* out,
              Prefetch& ahead) {
  switch (const int vectors = (width + kLanes<T> - 1) / kLanes<T>) {
    case 1:
      return detail::multiply<1, Absolute>(rows, stride, vectors, count, z, out, ahead);
    case 2:
      return detail::multiply<2, Absolute>(rows, stride, vectors, count, z, out, ahead);
    case 3:
      return detail::multiply<3, Absolute>(rows, stride, vectors, count, z, out, ahead);
    default:
      return detail::multiply<0, Absolute>(rows, stride, vectors, count, z, out, ahead);
  }
}

// out += Σ weights[i] rows[i] for i in index, on the whole vectors that cover columns [left,
// right).
template <bool Absolute = false, class T>
void combine(const T* rows, Index stride, int left, int right, const int32_t* index,
             const T* weights, Index count, T* out) {
  constexpr int W = kLanes<T>;
  for (int j = left / W * W; j < right; j += 4 * W) {
    switch ((right - j + W - 1) / W) {
      case 1:
        detail::combine<1, Absolute>(rows + j, stride, index, weights, count, out + j);
        break;
      case 2:
        detail::combine<2, Absolute>(rows + j, stride, index, weights, count, out + j);
        break;
      case 3:
        detail::combine<3, Absolute>(rows + j, stride, index, weights, count, out + j);
        break;
      default:
        detail::combine<4, Absolute>(rows + j, stride, index, weights, count, out + j);
    }
  }
}

// The upper triangle of gram += Σ weights[i] rows[i] rows[i]ᵀ for i in index.
//
// Wide rows are often mostly zeros, since an asset is in one industry of many. Each block of the
// Gram matrix then takes only the rows that have entries in both its rows and its columns.
template <class T>
void add_gram(const T* rows, Index stride, int width, const int32_t* index, const T* weights,
              Index count, T* gram) {
  constexpr int W = kLanes<T>, kTile = 64, kWidest = 64;
  const int vectors = (width + W - 1) / W;
  const bool wide = vectors > 6 && vectors <= kWidest;
  const Index tile =
      vectors > 6 ? kTile : 256;   // read many times, so it should stay in the L1 cache
  uint64_t occupied[kWidest + 2];  // for each vector of a row, a bit for each row of the tile
  int32_t chosen[kTile];
  for (; count > 0; count -= tile, index += tile) {
    const Index size = std::min(count, tile);
    const bool sparse =
        wide && 2 * std::count(rows + *index * stride, rows + *index * stride + width, 0) > width;
    if (sparse) std::fill_n(occupied, vectors + 2, 0);
    for (Index i = 0; sparse && i < size; ++i) {
      const T* row = rows + index[i] * stride;
      for (int j = 0; j < vectors; ++j)
        occupied[j] |= uint64_t(bits(load(row + j * W) != 0) != 0) << i;
    }
    for (int top = 0; top < width; top += 4) {
      for (int left = top / W; left < vectors; left += 3) {
        Index some = size;
        const int32_t* list = index;
        if (sparse) {
          uint64_t both = (occupied[top / W] | occupied[(top + 3) / W]) &
                          (occupied[left] | occupied[left + 1] | occupied[left + 2]);
          if (!both) continue;
          if (~both) {
            for (some = 0, list = chosen; both; both &= both - 1)
              chosen[some++] = index[__builtin_ctzll(both)];
          }
        }
        switch (vectors - left) {
          case 1:
            detail::gram_block<1>(rows, stride, list, weights, some, top, left * W, gram);
            break;
          case 2:
            detail::gram_block<2>(rows, stride, list, weights, some, top, left * W, gram);
            break;
          default:
            detail::gram_block<3>(rows, stride, list, weights, some, top, left * W, gram);
        }
      }
    }
  }
}

template <class T>
T dot(const T* a, const T* b, Index size) {
  T sum = 0;
  for (Index i = 0; i < size; ++i) sum += a[i] * b[i];
  return sum;
}

template <class T>
T norm(const T* a, Index size) {
  return std::sqrt(dot(a, a, size));
}

}  // namespace factorqp
