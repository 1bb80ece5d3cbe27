// The Gram matrix of a table of returns: the twin of `_gram` in estimators/eigen.py.
#pragma once

#include "algebra/tile.h"
#include "ffi/routines.h"

namespace factorqp {

template <class T>
class Gram final : public Multiplying<T> {
  static constexpr int W = kLanes<T>, kWidth = Tile<T>::kWidth;
  static constexpr Index kDepth = 128;  // terms of each sum that are packed at a time

 public:
  SELDOM explicit Gram(const Deviations<T>& shape)
      : room_(Tile<T>::cover(shape.order())),
        packed_(room_ * kDepth),
        sums_(room_ * room_),
        used_(shape.dates) {}

  void multiply(const Deviations<T>& d, int part, int parts, T* out) override {
    Index dates = 0;
    for (Index i = 0; i < d.dates; ++i) {
      used_[dates] = i;
      dates += d.scale[i] != 0;
    }
    const bool wide = d.dates < d.assets;
    const Index n = wide ? dates : d.assets, depth = wide ? d.assets : dates;
    const Index stride = Tile<T>::cover(n), order = d.order();
    std::fill_n(sums_.at(), stride * stride, 0);
    for (Index first = 0; first < depth; first += kDepth) {
      const Index size = std::min(kDepth, depth - first);
      wide ? pack_assets(d, dates, first, size) : pack_dates(d, first, size);
      for (Index left = part * kWidth; left < n; left += parts * kWidth) {
        for (Index top = 0; top < std::min(left + kWidth, n); top += Tile<T>::kRows)
          Tile<T>::add(at(top), at(left), kWidth, size, 1, sums_.at(top * stride + left), stride);
      }
    }
    auto place = [&](Index i) { return wide ? used_[i] : i; };
    for (Index left = part * kWidth; left < n; left += parts * kWidth) {
      for (Index i = 0; i < std::min(left + kWidth, n); ++i) {
        for (Index j = std::max(i, left); j < std::min(left + kWidth, n); ++j)
          out[place(i) * order + place(j)] = out[place(j) * order + place(i)] =
              sums_[i * stride + j];
      }
    }
    for (Index i = 0; wide && part == 0 && dates < order && i < order; ++i) {
      for (Index j = 0; j < order; ++j) {
        if (d.scale[i] == 0 || d.scale[j] == 0) out[i * order + j] = 0;
      }
    }
  }

 private:
  // The packed terms lie in strips of kWidth columns. This is the first term of column j.
  T* at(Index j) const { return packed_.at(j / kWidth * kWidth * kDepth + j % kWidth); }

  // Of the assets from j on, at a date. Those past the last are zero.
  static Vec<T> deviations(const Deviations<T>& d, Index date, Index j) {
    const T* row = d.table + d.index[date] * d.assets;
    Vec<T> x = {};
    if (j + W <= d.assets) {
      x = load(row + j) - load(d.centre + j);
    } else {
      for (int l = 0; j + l < d.assets; ++l) x[l] = row[j + l] - d.centre[j + l];
    }
    return x == x ? x * d.scale[date] : Vec<T>{};
  }

  void pack_assets(const Deviations<T>& d, Index dates, Index first, Index size) {
    for (Index i = 0; i < Tile<T>::cover(dates); i += W) {
      T* to = at(i);
      for (Index k = 0; k < size; k += W) {
        Vec<T> block[W];
#pragma GCC unroll 16
        for (int r = 0; r < W; ++r)
          block[r] = i + r < dates ? deviations(d, used_[i + r], first + k) : Vec<T>{};
        transpose<T>(block);
#pragma GCC unroll 16
        for (int r = 0; r < W; ++r) store(to + (k + r) * kWidth, block[r]);
      }
    }
  }

  void pack_dates(const Deviations<T>& d, Index first, Index size) {
    for (Index k = 0; k < size; ++k) {
      for (Index j = 0; j < Tile<T>::cover(d.assets); j += W)
        store(at(j) + k * kWidth, deviations(d, used_[first + k], j));
    }
  }

  const Index room_;
  Buffer<T> packed_, sums_;
  Buffer<Index> used_;  // the dates whose scale is not zero
};

}  // namespace factorqp
