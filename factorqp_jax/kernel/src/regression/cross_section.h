// One date's regression across the assets: the twin of estimators/cross_section.py, which explains
// it. The exposures are read from memory once, and are still in the cache for the residuals.
#pragma once

#include "algebra/prefetch.h"
#include "algebra/products.h"
#include "algebra/tile.h"
#include "ffi/routines.h"

namespace factorqp {

template <class T>
class Regression final : public Regressing<T> {
  using Limits = Thresholds<T>;
  static constexpr int W = kLanes<T>, kWidth = Tile<T>::kWidth;
  static constexpr Index kDepth = 48;  // so many assets are packed at a time
  static constexpr int kLines = 16;    // of the next assets' exposures, fetched before each tile

 public:
  SELDOM Regression(Index p, int q)
      : p_(p),
        q_(q),
        stride_(Tile<T>::cover(q + 2)),
        packed_(kDepth * stride_, 0),
        sums_(stride_ * stride_),
        root_(stride_ * stride_, 0),
        members_(stride_),
        scale_(stride_, 0),
        cross_(stride_, 0),
        left_(stride_, 0),
        factors_(stride_, 0),
        spare_(stride_, 0) {}

  void regress(const Date<T>& date, const CrossSection<T>& out) override {
    *out.assets = sum_products(date, out.residuals);
    std::copy_n(members_.at(), q_, out.members);
    const int market = equilibrate();
    factorise(market);
    *out.rank = rank(market);
    solve();
    std::copy_n(factors_.at(), q_, out.factors);
    for (Index i = 0; i < p_; ++i) out.residuals[i] -= dot<T>(exposures(date, i), factors_, q_);
  }

 private:
  T& sum(int i, int j) const { return sums_[i * stride_ + j]; }
  T* root_row(int i) const { return root_.at(i * stride_); }

  // Sums w (b, r, 1)(b, r, 1)ᵀ over the assets that take part, on the upper triangle, and returns
  // their number. `returns` gets NaN for an asset that lacks a return or an exposure.
  Index sum_products(const Date<T>& date, T* returns) {
    std::fill_n(sums_.at(), stride_ * stride_, 0);
    std::fill_n(members_.at(), stride_, 0);
    Index used = 0;
    for (Index first = 0; first < p_; first += kDepth) {
      Index depth = 0;
      for (Index i = first; i < std::min(first + kDepth, p_); ++i) {
        T* row = packed_.at(depth * stride_);
        const bool known = copy(exposures(date, i), row) && std::isfinite(date.returns[i]);
        returns[i] = known ? date.returns[i] : std::numeric_limits<T>::quiet_NaN();
        if (!(known && date.weights[i] > 0)) continue;
        weigh(row, date.returns[i], std::sqrt(date.weights[i]));
        ++depth;
      }
      Prefetch::Run ahead = block(date, first + kDepth);
      for (Index left = 0; left < stride_; left += kWidth) {
        for (Index top = 0; top < std::min<Index>(left + kWidth, q_ + 2); top += Tile<T>::kRows) {
          ahead.some(kLines);
          Tile<T>::add(packed_.at(top), packed_.at(left), stride_, depth, 1, &sum(top, left),
                       stride_);
        }
      }
      used += depth;
    }
    return used;
  }

  // The exposures of the assets that are packed together, from `first` on.
  Prefetch::Run block(const Date<T>& date, Index first) const {
    auto start = [&](Index asset) {
      return reinterpret_cast<const char*>(date.exposures + std::min(asset, p_) * q_);
    };
    return {start(first), start(first + kDepth)};
  }

  // An asset's exposures, in a place where whole vectors can be read.
  const T* exposures(const Date<T>& date, Index asset) const {
    const T* row = date.exposures + asset * q_;
    if ((p_ - asset) * q_ >= padded<T>(q_)) return row;
    std::copy_n(row, q_, spare_.at());
    return spare_;
  }

  // Copies an asset's exposures, and returns whether they are all finite.
  bool copy(const T* from, T* row) const {
    Vec<T> sum = {};
    for (int j = 0; j < q_; j += W) {
      const Vec<T> entries = head<T>(q_ - j, load(from + j));
      store(row + j, entries);
      sum += entries;
    }
    return std::isfinite(total(sum));
  }

  // Counts the asset as a member of its factors, and turns its row into √w (b, r, 1).
  void weigh(T* row, T own_return, T root_weight) {
    for (int j = 0; j < q_; j += W) {
      const Vec<T> entries = load(row + j);
      store(members_.at(j), load(members_.at(j)) + (entries != 0 ? splat<T>(1) : Vec<T>{}));
      store(row + j, entries * root_weight);
    }
    row[q_] = own_return * root_weight;
    row[q_ + 1] = root_weight;
  }

  // Scales the normal equations to a unit diagonal, and fills both triangles. Returns the index of
  // the market, or -1 if there is none.
  int equilibrate() {
    int market = -1;
    for (int i = q_; i-- > 0;) {
      const T square = sum(i, i), total = sum(i, q_ + 1), weight = sum(q_ + 1, q_ + 1);
      if (total * total > (1 - Limits::constant_exposure * Limits::eps) * square * weight)
        market = i;
      scale_[i] = square > 0 ? 1 / std::sqrt(square) : 0;
      cross_[i] = sum(i, q_) * scale_[i];
      for (int j = i; j < q_; ++j) sum(j, i) = sum(i, j) *= scale_[i] * scale_[j];
    }
    return market;
  }

  // Puts the Cholesky factor of the equations with their ridge in the lower triangle of root_.
  void factorise(int market) {
    for (int j = 0; j < q_; ++j) {
      T* own = root_row(j);
      const T ridge = j == market ? 0 : std::sqrt(Limits::eps);
      own[j] = std::sqrt(sum(j, j) + ridge - dot(own, own, j));
      for (int i = j + 1; i < q_; ++i)
        root_row(i)[j] = (sum(i, j) - dot(root_row(i), own, j)) / own[j];
    }
  }

  // The trace of the ridge regression's hat matrix, to the nearest whole number.
  T rank(int market) {
    T squares = 0;  // of the inverse of the Cholesky factor, without the market's column
    for (int j = 0; j < q_; ++j) {
      if (j == market) continue;
      for (int i = j; i < q_; ++i) {
        const T left = (i == j) - dot<T>(root_row(i) + j, left_, i - j);
        left_[i - j] = left / root_row(i)[i];
      }
      squares += dot<T>(left_, left_, q_ - j);
    }
    return std::round(q_ - std::sqrt(Limits::eps) * squares);
  }

  void solve() {
    std::fill_n(factors_.at(), q_, 0);
    for (int pass = 0; pass < Limits::ridge_passes; ++pass) {
      for (int i = 0; i < q_; ++i) {
        const T left = cross_[i] - dot<T>(&sum(i, 0), factors_, q_);
        left_[i] = (left - dot<T>(root_row(i), left_, i)) / root_row(i)[i];
      }
      for (int i = q_; i-- > 0;) {
        const T step = left_[i] / root_row(i)[i];
        factors_[i] += step;
        add_multiple<T>(-step, root_row(i), 0, i, left_);
      }
    }
    for (int i = 0; i < q_; ++i) factors_[i] *= scale_[i];
  }

  const Index p_;
  const int q_;
  const Index stride_;
  Buffer<T> packed_, sums_, root_, members_, scale_, cross_, left_, factors_, spare_;
};

}  // namespace factorqp
