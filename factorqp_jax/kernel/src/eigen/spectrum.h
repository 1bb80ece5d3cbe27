// The leading eigenpairs of a semidefinite matrix A, and the solves behind their derivative: the
// twins of `_leading` and `_shifted` in estimators/eigen.py. It works in float64 throughout.
//
// Lanczos's method runs until the pairs (λ, v) have residuals at the level of rounding. One start
// can miss a repeated eigenvalue, but then λ_last I - A + Σ λ v vᵀ is not semidefinite, which a
// Cholesky factorisation shows. The method then goes on, at worst to a whole decomposition.
#pragma once

#include "algebra/products.h"
#include "eigen/gram.h"
#include "eigen/tridiagonal.h"

namespace factorqp {

class Spectrum {
  static constexpr int W = kLanes<double>;
  using Block = Tile<double>;

 public:
  SELDOM Spectrum(Index order, int count)
      : room_(Block::cover(order) + W),
        matrix_(room_ * room_),
        upper_(room_ * room_),
        basis_(room_ * room_),
        vectors_(count * room_),
        mixes_(count * room_),
        values_(count),
        diagonal_(room_),
        beside_(room_),
        image_(room_),
        along_(room_),
        used_(order) {}

  // Rows of `vectors` go with `values`, from the largest. Where the matrix has fewer rows that are
  // not zero than are wanted, the rest are zero.
  template <class T>
  void leading(const Selection<T>& from, int count, T* values, T* vectors) {
    const T fill = read(from) ? 0 : std::numeric_limits<T>::quiet_NaN();
    std::fill_n(values, count, fill);
    std::fill_n(vectors, count * from.order, fill);
    count_ = std::min<Index>(count, n_);
    if (fill != 0 || !count_) return;
    iterate(Thresholds<T>::eps);
    for (int j = 0; j < count_; ++j) {
      values[j] = values_[j] * trace_;
      for (Index i = 0; i < n_; ++i) vectors[j * from.order + used_[i]] = vectors_[j * stride_ + i];
    }
  }

  // For each pair (λ, v) and row b of `rhs`, the x with (λ I - A + Σ λ v vᵀ) x = b. It is zero
  // where λ is also an eigenvalue that was left out, so that v has no derivative.
  template <class T>
  void shifted(const Selection<T>& from, int count, const T* values, const T* vectors, const T* rhs,
               T* out) {
    const bool sound = read(from);
    std::fill_n(out, count * from.order, 0);
    if (!sound || !n_) return;
    count_ = count;
    std::fill_n(vectors_.at(), count * stride_, 0);
    for (int j = 0; j < count; ++j) {
      values_[j] = values[j] / trace_;
      for (Index i = 0; i < n_; ++i) vectors_[j * stride_ + i] = vectors[j * from.order + used_[i]];
    }
    for (int j = 0; j < count; ++j, rhs += from.order, out += from.order) {
      if (!factorise(values_[j], kLeastGap * Thresholds<T>::eps * values_[0])) continue;
      for (Index i = 0; i < from.order; ++i) out[i] = rhs[i] / values[j];  // for A's zero rows
      std::fill_n(image_.at(), stride_, 0);
      for (Index i = 0; i < n_; ++i) image_[i] = rhs[used_[i]];
      solve(image_);
      for (Index i = 0; i < n_; ++i) out[used_[i]] = image_[i] / trace_;
    }
  }

 private:
  // Packs the rows that are not zero, with a trace of 1. Returns whether that trace is finite.
  template <class T>
  bool read(const Selection<T>& from) {
    auto row_of = [&](Index i) { return from.index ? from.index[i] : i; };
    auto scale_of = [&](Index i) -> double { return from.scale ? from.scale[i] : 1; };
    auto shift_of = [&](Index i) -> double { return from.shift ? from.shift[row_of(i)] : 0; };
    n_ = 0;
    trace_ = 0;
    for (Index i = 0; i < from.order; ++i) {
      const double entry = from.products[row_of(i) * (from.size + 1)] - 2 * shift_of(i);
      const double size = std::abs(entry) * scale_of(i) * scale_of(i);
      used_[n_] = i;
      n_ += size != 0;
      trace_ += size;
    }
    stride_ = Block::cover(n_);
    if (!std::isfinite(trace_)) return false;
    double *scales = image_, *shifts = along_;
    columns_.resize(n_);
    for (Index i = 0; i < n_; ++i) {
      columns_[i] = row_of(used_[i]);
      scales[i] = scale_of(used_[i]);
      shifts[i] = shift_of(used_[i]);
    }
    for (Index i = 0; i < n_; ++i) {
      const T* row = from.products + columns_[i] * from.size;
      const double scale = scales[i] / trace_, shift = shifts[i];
      double* __restrict to = matrix_.at(i * stride_);
      for (Index j = 0; j < n_; ++j)
        to[j] = (row[columns_[j]] - (shift + shifts[j])) * (scale * scales[j]);
      std::fill(to + n_, to + stride_, 0);
    }
    std::fill(matrix_.at(n_ * stride_), matrix_.at(stride_ * stride_), 0);
    return true;
  }

  // out = the first `count` of `rows`, times x. It writes whole vectors.
  void times(const double* rows, Index count, const double* x, double* out) const {
    for (Index i = 0; i < count; i += W) {
      Vec<double> sums[W] = {};
      const double* row[W];
#pragma GCC unroll 8
      for (int r = 0; r < W; ++r) row[r] = rows + std::min(i + r, count - 1) * stride_;
      for (Index j = 0; j < n_; j += W) {
#pragma GCC unroll 8
        for (int r = 0; r < W; ++r) sums[r] += load(row[r] + j) * load(x + j);
      }
      store(out + i, head<double>(count - i, totals<double>(sums)));
    }
  }

  // Takes the first m vectors of the basis out of x, and returns the length that is left.
  double orthogonalise(int m, double* x) {
    double length = norm(x, n_);
    for (int pass = 0; pass < 3; ++pass) {
      times(basis_, m, x, along_);
      auto term = [&](int i) { return std::pair(-along_[i], basis_.at(i * stride_)); };
      combine<double>(x, 0, m, term, 0, n_, x);
      if (const double before = std::exchange(length, norm(x, n_)); length > before / 2) break;
    }
    return length;
  }

  void iterate(double eps) {
    uint64_t state = 1;
    std::fill_n(image_.at(), stride_, 0);
    double length = 0;
    for (int m = 0, due = 4 * count_ + (eps < 1e-10 ? 20 : 8); m < n_;) {
      // A start, or a new one where the last has led to an invariant subspace.
      for (int draw = 0; draw < 8 && !(length > 0x1p-60); ++draw) {
        for (Index i = 0; i < n_; ++i)
          image_[i] = int64_t(state = state * 6364136223846793005 + 1442695040888963407) * 0x1p-63;
        length = orthogonalise(m, image_);
      }
      double* now = basis_.at(m * stride_);
      for (Index i = 0; i < n_; i += W) store(now + i, load(image_.at(i)) * (1 / length));
      times(matrix_, n_, now, image_);
      diagonal_[m] = dot(now, image_.at(), n_);
      add_multiple<double>(-diagonal_[m], now, 0, n_, image_);
      if (m) add_multiple<double>(-beside_[m - 1], now - stride_, 0, n_, image_);
      beside_[m] = length = orthogonalise(m + 1, image_);
      if (++m < std::min<Index>(due, n_)) continue;

      tridiagonal_.solve(diagonal_, beside_, m, count_, values_, mixes_, stride_);
      double residual = 0;  // as the recurrence has it
      for (int j = 0; j < count_; ++j)
        residual = larger(residual, length * std::abs(mixes_[j * stride_ + m - 1]));
      const double excess = residual / (8 * eps * values_[0]);
      // It falls by about a factor of two in a step, and faster as it goes.
      due = m + (excess > 1 ? 2 + clip(0.9 * std::log2(excess), m / 16.0, m / 2.0) : 1 + m / 2);
      if (excess > 1 && m < n_) continue;
      std::fill_n(vectors_.at(), count_ * stride_, 0);
      for (int j = 0; j < count_; ++j) {
        auto term = [&](int i) {
          return std::pair(mixes_[j * stride_ + i], basis_.at(i * stride_));
        };
        combine<double>(nullptr, 0, m, term, 0, n_, vectors_.at(j * stride_));
      }
      if (m == n_ || is_proven(eps)) return;
    }
  }

  bool is_proven(double eps) {
    auto slack = [&](int j) { return 32 * eps * (values_[0] + 4 * values_[j]); };
    for (int j = 0; j < count_; ++j) {
      times(matrix_, n_, vectors_.at(j * stride_), along_);
      add_multiple<double>(-values_[j], vectors_.at(j * stride_), 0, n_, along_);
      if (!(norm(along_.at(), n_) <= slack(j))) return false;
    }
    return factorise(values_[count_ - 1] + slack(count_ - 1), 0);
  }

  // UᵀU = shift I - A + Σ λ v vᵀ, unless a pivot is not above `floor`.
  bool factorise(double shift, double floor) {
    const Index stride = stride_;
    double* weighted = mixes_;
    for (Index i = 0; i < count_ * stride; ++i) weighted[i] = 0;
    for (int j = 0; j < count_; ++j)
      add_multiple<double>(values_[j], vectors_.at(j * stride), 0, n_, weighted + j * stride);
    for (Index top = 0; top < n_; top += Block::kRows) {
      const Index first = top / Block::kWidth * Block::kWidth;
      for (Index i = top; i < top + Block::kRows; ++i) {
        for (Index j = first; j < stride; j += W)
          store(upper_.at(i * stride + j), -load(matrix_.at(i * stride + j)));
      }
      for (Index left = first; left < n_; left += Block::kWidth) {
        double* out = upper_.at(top * stride + left);
        Block::add(weighted + top, vectors_.at(left), stride, count_, 1, out, stride);
        Block::add(upper_.at(top), upper_.at(left), stride, top, -1, out, stride);
      }
      for (Index j = top; j < std::min(top + Block::kRows, n_); ++j) {
        double* row = upper_.at(j * stride);
        for (const double* above = upper_.at(top * stride); above < row; above += stride)
          add_multiple(-above[j], above, j, n_, row);
        if (!((row[j] += shift) > floor)) return false;
        const double scale = 1 / std::sqrt(row[j]);
        std::fill(row + first, row + j, 0);
        for (Index c = j & -W; c < n_; c += W) store(row + c, load(row + c) * scale);
      }
    }
    return true;
  }

  // In place, with the last factorisation.
  void solve(double* x) const {
    for (Index j = 0; j < n_; ++j) {
      const double *row = upper_.at(j * stride_), entry = x[j] / row[j];
      add_multiple(-entry, row, j, n_, x);
      x[j] = entry;
    }
    for (Index j = n_; j-- > 0;) {
      const double* row = upper_.at(j * stride_);
      x[j] = (x[j] - dot(row + j + 1, x + j + 1, n_ - j - 1)) / row[j];
    }
  }

  const Index room_;
  Index n_ = 0, stride_ = 0;
  int count_ = 0;
  double trace_ = 0;
  Buffer<double> matrix_, upper_, basis_, vectors_, mixes_, values_;
  Buffer<double> diagonal_, beside_, image_, along_;
  Buffer<Index> used_;
  std::vector<Index> columns_;
  Tridiagonal tridiagonal_;
};

template <class T>
class Decomposer final : public Decomposing<T> {
 public:
  Decomposer(Index order, int count) : spectrum_(order, count), count_(count) {}
  void leading(const Selection<T>& from, T* values, T* vectors) override {
    spectrum_.leading(from, count_, values, vectors);
  }
  void shifted(const Selection<T>& from, const T* values, const T* vectors, const T* rhs,
               T* out) override {
    spectrum_.shifted(from, count_, values, vectors, rhs, out);
  }

 private:
  Spectrum spectrum_;
  const int count_;
};

}  // namespace factorqp
